import { request as plainRequest } from "node:http";
import { request as tlsRequest } from "node:https";

/** Unlike `fetch`, this can set the Host header and show a certificate. */
export function get(url, options = {}): Promise<{ status; headers; body }> {
  return new Promise((resolve, reject) => {
    const request = url.startsWith("https") ? tlsRequest : plainRequest;
    request(url, { agent: false, ...options }, async (response) => {
      const body = Buffer.concat(await response.toArray()).toString();
      resolve({ status: response.statusCode, headers: response.headers, body });
    })
      .on("error", reject)
      .end();
  });
}

/** The values on /metrics, by their names with labels. */
export async function scrape(httpUrl, options?) {
  const { body } = await get(`${httpUrl}/metrics`, options);
  const lines = body.split("\n").filter((line) => line && !line.startsWith("#"));
  return Object.fromEntries(lines.map((line) => line.split(/ (?=\S+$)/)).map(([name, value]) => [name, Number(value)]));
}
