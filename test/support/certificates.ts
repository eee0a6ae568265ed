import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { findProgram } from "../../scripts/rig/find-program";
import { temporaryDirectory } from "./cleanup";
import { describeNeeding } from "./programs";

export function describeWithOpenssl(name, suite) {
  return describeNeeding("openssl", findProgram("openssl"), name, suite);
}

export function openssl(...args) {
  return execFileSync("openssl", args, { stdio: "pipe" });
}

/** A new certificate authority, whose files go with the test. With a parent, it is an intermediate one. */
export function authority(parent?) {
  const directory = temporaryDirectory();
  let serial = 0;
  const create = (commonName, ...flags) => {
    const [certFile, keyFile] = [join(directory, `${++serial}.crt`), join(directory, `${serial}.key`)];
    const request = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(" ");
    openssl(...request, "-subj", `/CN=${commonName}`, "-out", certFile, "-keyout", keyFile, ...flags);
    return { certFile, keyFile, cert: readFileSync(certFile, "utf8"), key: readFileSync(keyFile, "utf8") };
  };
  const signedBy = ({ certFile, keyFile }) => ["-CA", certFile, "-CAkey", keyFile];
  const root = create(`authority ${directory.slice(-6)}`, ...(parent ? signedBy(parent.root) : []));
  const signed = [...signedBy(root), "-addext", "basicConstraints=CA:FALSE"];
  return {
    root,
    caFile: root.certFile,
    ca: root.cert,
    /** `names` are its subject's alternative names. */
    issue: (commonName, names = "DNS:localhost,IP:127.0.0.1", ...flags) =>
      create(commonName, ...signed, "-addext", `subjectAltName=${names}`, ...flags),
    selfSigned: (commonName, names) => create(commonName, "-addext", `subjectAltName=${names}`),
    /** The same certificate and key, valid for other years. Only `openssl ca` can set both dates. */
    redate: (issued, fromYear, toYear) => {
      const config = fileWith(
        `[ca]\ndefault_ca=own\n[own]\ndatabase=${fileWith("")}\nnew_certs_dir=${directory}\nrand_serial=yes\n` +
          `default_md=sha256\npolicy=any\ncopy_extensions=copyall\n[any]\ncommonName=supplied\n`,
      );
      const copy = ["-in", issued.certFile, "-key", issued.keyFile, "-copy_extensions", "copyall"];
      const request = fileWith(openssl("x509", "-x509toreq", ...copy));
      const dates = ["-startdate", `${fromYear}0101000000Z`, "-enddate", `${toYear}0101000000Z`];
      const signer = ["-config", config, "-cert", root.certFile, "-keyfile", root.keyFile];
      const cert = openssl("ca", "-batch", "-notext", ...signer, ...dates, "-in", request).toString();
      return { ...issued, cert, certFile: fileWith(cert) };
    },
  };
}

export function fileWith(text) {
  const file = join(temporaryDirectory(), "file");
  writeFileSync(file, text);
  return file;
}
