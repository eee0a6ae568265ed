import type { Command } from "commander";
import type { ClientSecurity, TlsOptions } from "../../rpc/channel";
import { parseToken } from "../../rpc/credentials/token";
import { readAuthorities, readKeyPair, readSetting } from "../../server/security/files";
import { decodeTextFile, unquote } from "../../text";
import { CommandFailure } from "../failure";
import { flag } from "../input/flags";

export interface DialFlags {
  readonly tls?: boolean;
  readonly tlsCa?: string;
  readonly tlsServerName?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
  readonly tokenFile?: string;
  readonly insecure?: boolean;
}

/** How to prove oneself to a coordinator: for a command, and for a server that dials its peer. */
export function addDialFlags(command: Command): Command {
  return command
    .addOption(flag("--tls", "dial with TLS; implied by grpcs:// and by the flags below that name certificates"))
    .addOption(flag("--tls-ca <file>", "the authority that signed the dialled server's certificate"))
    .addOption(flag("--tls-server-name <name>", "the name to expect in that certificate, if not the dialled host"))
    .addOption(flag("--client-cert <file>", "the certificate to show when dialling"))
    .addOption(flag("--client-key <file>", "its key"))
    .addOption(flag("--token-file <file>", "the token to show when dialling; or put the token in UNANIM_TOKEN"));
}

/** The files are read now, to fail early, and again at each dial, to pick up renewed ones. */
export function dialSecurity(flags: DialFlags): ClientSecurity {
  const { tlsCa, tlsServerName, clientCert, clientKey, tokenFile, insecure } = flags;
  if ((clientCert === undefined) !== (clientKey === undefined)) {
    throw new CommandFailure("usage", "--client-cert and --client-key go together");
  }
  const readTls = (): TlsOptions => ({
    ca: tlsCa === undefined ? undefined : readAuthorities("authority", tlsCa),
    ...(clientCert !== undefined && clientKey !== undefined && readKeyPair(clientCert, clientKey)),
    serverName: tlsServerName,
  });
  readTls();
  const usesTls = flags.tls === true || (tlsCa ?? tlsServerName ?? clientCert) !== undefined;
  return { tls: usesTls && readTls, token: tokenSource(tokenFile), insecure };
}

/**
 * The token is parsed only when dialling: a server may never dial, or its token may be written after it has started.
 */
function tokenSource(file: string | undefined): (() => string) | undefined {
  if (file === undefined) {
    const text = unquote(process.env.UNANIM_TOKEN ?? "");
    return text === "" ? undefined : () => parseToken("UNANIM_TOKEN", text);
  }
  const read = (): string => readSetting("token", file, decodeTextFile);
  read();
  return () => parseToken(`the token file ${file}`, read());
}
