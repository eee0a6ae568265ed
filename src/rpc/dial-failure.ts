import { oneLine } from "../text";

/** grpc-js has no code for these failures, only this text and then Node's or OpenSSL's. */
const NOT_CONNECTED = /^No connection established\. Last error: (?:Error: )?/;

const HTTP_PORT = "it is an HTTP port, such as the console's, and does not speak gRPC; dial the server's --listen port";
const HUNG_UP = "it closed the connection without a word";

/** A server with TLS just closes a connection in plain text, as a balancer with no server behind it does. */
const HANG_UPS = /^Failed to connect|ECONNRESET|EPIPE|^Connection closed|^Socket closed/;

const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/^Protocol error|no application protocol/, HTTP_PORT],
  [
    /wrong version number|packet length too long|record layer failure/,
    "it does not speak TLS; dial it without grpcs:// and TLS settings, or give the server --tls-cert and --tls-key",
  ],
  [
    /alert certificate required/,
    "it needs a client certificate; give --client-cert and --client-key, or tls.cert and tls.key",
  ],
  [
    /alert (unknown ca|bad certificate|certificate expired)/,
    "it does not accept this client's certificate; see the server's --tls-client-ca",
  ],
  [/disconnected before secure TLS/, `${HUNG_UP}, before the TLS handshake had ended`],
  [
    HANG_UPS,
    `${HUNG_UP}; if it uses TLS, dial grpcs://HOST:PORT, with its authority in --tls-ca or tls.ca; ` +
      "if you do already, check the client certificate",
  ],
];

const ADVICE: readonly (readonly [RegExp, string])[] = [
  [
    /self.signed|unable to (verify|get)/,
    "give the authority that signed the server's certificate, in --tls-ca or tls.ca",
  ],
  [
    /does not match certificate/,
    "dial a name that is in the certificate, or give one in --tls-server-name or tls.serverName",
  ],
];

/** Says what to do about a connection that could not be made. Any other text is returned as it is. */
export function explainDialFailure(details: string): string {
  if (!NOT_CONNECTED.test(details)) return details;
  // The timestamp is removed, so that a repeated failure has the same text and is logged only once.
  const said = oneLine(details.replace(NOT_CONNECTED, "").replace(/ \(\d{4}-[^)]*Z\)/, ""));
  const advice = ADVICE.find(([sign]) => sign.test(said))?.[1];
  if (advice) return `${said.replace(/[:;\s]+$/, "")}; ${advice}`;
  return CAUSES.find(([sign]) => sign.test(said))?.[1] ?? said;
}

/** A server hangs up on a client certificate that is out of date, so only the client can name that cause. */
export function blameCertificate(details: string, problem: string): string {
  if (progressOf(details) !== "hung up") return details;
  return `No connection established. Last error: ${HUNG_UP}; this client's certificate ${problem}`;
}

/** How far a call got that ended with UNAVAILABLE and these details. */
export function progressOf(details: string): "not connected" | "hung up" | "connected" {
  if (details.startsWith("Name resolution failed")) return "not connected";
  if (!NOT_CONNECTED.test(details)) return "connected";
  return explainDialFailure(details).startsWith(HUNG_UP) ? "hung up" : "not connected";
}
