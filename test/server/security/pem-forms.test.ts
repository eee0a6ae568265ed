import { Security } from "../../../src/server/security/security";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith, openssl } from "../../support/certificates";
import { inProcess } from "../../support/coordinator";

const blocksIn = (pem) => pem.match(/-----BEGIN[^]+?-----\n[^]+?-----\n/g);
const derOf = (block) => Buffer.from(block.replace(/-----.*-----/g, ""), "base64");
const utf16 = (text) => Buffer.from(`\ufeff${text}`, "utf16le");
const escaped = (pem) => pem.replaceAll("\n", "\\n");

const FORMS = {
  "with CR": (pem) => pem.replaceAll("\n", "\r"),
  "in UTF-16 with CRLF": (pem) => utf16(pem.replaceAll("\n", "\r\n")),
  "in big-endian UTF-16": (pem) => utf16(pem).swap16(),
  "joined from files in different encodings": (pem) =>
    Buffer.concat(blocksIn(pem).map((block, at) => (at === 0 ? Buffer.from(`\ufeff${block}`) : utf16(block)))),
  "joined with no line end between": (pem) => pem.replaceAll("-\n-", "--").trim(),
  "under a Latin-1 comment": (pem) => Buffer.from(`Bag Attributes\n  friendlyName: café\n${pem}`, "latin1"),
  "with invisible characters": (pem) => pem.replaceAll("\n", "\u200b\u00a0\n"),
  "through a word processor": (pem) => `“${pem.trim().replaceAll("-----", "—–")}”`,
  "indented under a YAML key": (pem) => `tls.crt: |\n${pem.replace(/^/gm, "    ")}`,
  "folded to one line": (pem) => pem.replaceAll("\n", " "),
  "from an environment file": (pem) => `PEM="${escaped(pem)}"\n`,
  "from JSON": (pem) => JSON.stringify(pem.replaceAll("\n", "\r\n")).replaceAll("/", "\\/"),
  "as base64, from Kubernetes": (pem) => `${Buffer.from(pem).toString("base64")}\n`,
  "as a line of a Kubernetes secret": (pem) => `  tls.crt: ${Buffer.from(pem).toString("base64")}\n`,
  "as a wrapped YAML string": (pem) => `ca: "${escaped(pem).replaceAll(" ", "\\\n  \\ ")}"\n`,
  "as DER": (pem) => Buffer.concat(blocksIn(pem).map(derOf)),
};

describeWithOpenssl("certificates and keys", () => {
  /** Both ends need an intermediate and the second authority, so a handshake shows that no block was lost. */
  function create() {
    const root = authority();
    const intermediate = authority(root);
    const { cert, key } = intermediate.issue("both ends");
    return { ca: authority().ca + root.ca, own: cert, issuer: intermediate.ca, root: root.ca, key };
  }
  let created;
  const setUp = () => (created ??= create());
  const filesOf = ({ cert, key, ca }) => ({
    tlsCertFile: fileWith(cert),
    tlsKeyFile: fileWith(key),
    tlsClientCaFile: fileWith(ca),
  });
  async function shakeHands(tls) {
    const { address } = await inProcess(filesOf(tls));
    expect(await caller(address, { tls }).call("GetStatus")).toMatchObject({ openTransactions: 0 });
  }

  test.each(Object.entries(FORMS))("%s serve the server and the SDK", async (_how, save) => {
    const { ca, own, issuer, key } = setUp();
    await shakeHands({ ca: save(ca), cert: save(own + issuer), key: save(key) });
  });

  test("may share one file, in any order", async () => {
    const { ca, own, issuer, root, key } = setUp();
    const all = root + issuer + key + own;
    await shakeHands({ ca, cert: all, key: all });
  });

  test("an authority that is commented out is not trusted", async () => {
    const [kept, retired] = [authority(), authority()];
    for (const off of [retired.ca.replace(/^/gm, "# "), `#${retired.ca}`]) {
      const { address } = await inProcess(filesOf({ ...kept.issue("server"), ca: `${off}\n${kept.ca}` }));
      const signedBy = ({ issue }) => caller(address, { tls: { ...issue("app"), ca: kept.ca } }).call("GetStatus");
      await signedBy(kept);
      await expect(signedBy(retired)).rejects.toThrow("UNAVAILABLE");
    }
  });

  test("what cannot be read is refused with the line or the remedy, and without the key", () => {
    const { ca, issue } = authority();
    const { cert, key, certFile, keyFile } = issue("server");
    const next = ca.split("\n").length;
    const pkcs7 = ["crl2pkcs7", "-nocrl", "-certfile", certFile];
    const locked = ["-in", keyFile, "-passout", "pass:word"];
    const cases = [
      ["ca", ca + cert.slice(0, 200), `line ${next}: .*no END line`],
      ["ca", `${ca}-----BEGIN CERT`, `line ${next}: .*cut short`],
      ["ca", `${ca}---`, `line ${next}: .*cut short`],
      ["ca", cert.slice(0, 93) + ca, "line 1: .*no END line"],
      ["ca", ca + cert.slice(28), "line \\d+: .*no BEGIN line"],
      ["ca", `${ca}RETIRED ${cert}`, `line ${next}: .*text before BEGIN`],
      ["ca", "\n", "empty|not PEM"],
      ["cert", cert.replace(/\n.*/, ""), "line 1: .*damaged"],
      ["cert", derOf(cert).subarray(0, 200), "no whole certificate"],
      ["cert", key, "only: PRIVATE KEY"],
      ["cert", openssl("req", "-new", "-key", keyFile, "-subj", "/CN=a"), "only: CERTIFICATE REQUEST"],
      ["cert", openssl("pkcs12", "-export", "-in", certFile, "-inkey", keyFile, "-passout", "pass:"), "PKCS#12"],
      ["cert", openssl(...pkcs7), "PKCS#7"],
      ["cert", openssl(...pkcs7, "-outform", "DER"), "PKCS#7"],
      ["key", key.replace(/(\n.*\n.{9})./, "$1…"), "line 3: .*not base64"],
      ["key", cert, "only: CERTIFICATE"],
      ["key", openssl("ec", "-aes128", ...locked), "passphrase"],
      ["key", openssl("pkcs8", "-topk8", "-outform", "DER", ...locked), "passphrase"],
    ];
    for (const [part, content, cause] of cases) {
      const tls = { ca, cert, key, [part]: content };
      for (const attempt of [() => new Security(filesOf(tls)), () => caller("127.0.0.1:1", { tls })]) {
        expect(attempt).toThrow(new RegExp(cause));
        expect(attempt).not.toThrow(key.split("\n")[1]);
      }
    }
  });
});
