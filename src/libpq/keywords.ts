/** What becomes of one of libpq's parameters. */
interface Keyword {
  readonly variable?: string;
  /** The values that can be honoured, if not all can. */
  readonly values?: readonly string[];
  readonly isNumber?: true;
}

const UNSUPPORTED: readonly string[] = [];
const TLS_VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];

const KEYWORDS = {
  host: { variable: "PGHOST" },
  hostaddr: { variable: "PGHOSTADDR" },
  port: { variable: "PGPORT" },
  dbname: { variable: "PGDATABASE" },
  user: { variable: "PGUSER" },
  password: { variable: "PGPASSWORD" },
  passfile: { variable: "PGPASSFILE" },
  service: { variable: "PGSERVICE" },
  options: { variable: "PGOPTIONS" },
  application_name: { variable: "PGAPPNAME" },
  fallback_application_name: {},
  connect_timeout: { variable: "PGCONNECT_TIMEOUT", isNumber: true },
  keepalives: { isNumber: true },
  keepalives_idle: { isNumber: true },
  load_balance_hosts: { variable: "PGLOADBALANCEHOSTS", values: ["disable", "random"] },
  target_session_attrs: {
    variable: "PGTARGETSESSIONATTRS",
    values: ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"],
  },
  sslmode: {
    variable: "PGSSLMODE",
    values: ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "no-verify"],
  },
  requiressl: { variable: "PGREQUIRESSL", values: ["0", "1"] },
  sslnegotiation: { variable: "PGSSLNEGOTIATION", values: ["postgres", "direct"] },
  sslcert: { variable: "PGSSLCERT" },
  sslkey: { variable: "PGSSLKEY" },
  sslpassword: {},
  sslcertmode: { variable: "PGSSLCERTMODE", values: ["disable", "allow"] },
  sslrootcert: { variable: "PGSSLROOTCERT" },
  sslcrl: { variable: "PGSSLCRL" },
  sslsni: { variable: "PGSSLSNI", values: ["1"] },
  ssl_min_protocol_version: { variable: "PGSSLMINPROTOCOLVERSION", values: TLS_VERSIONS },
  ssl_max_protocol_version: { variable: "PGSSLMAXPROTOCOLVERSION", values: TLS_VERSIONS },
  channel_binding: { variable: "PGCHANNELBINDING", values: ["disable", "prefer", "require"] },
  gssencmode: { variable: "PGGSSENCMODE", values: ["disable", "prefer"] },
  min_protocol_version: { variable: "PGMINPROTOCOLVERSION", values: ["3.0"] },
  replication: { values: ["0", "false", "no", "off"] },

  // Each of these asks for a check, or a way to log in, that the pg driver lacks.
  require_auth: { variable: "PGREQUIREAUTH", values: UNSUPPORTED },
  requirepeer: { variable: "PGREQUIREPEER", values: UNSUPPORTED },
  sslcrldir: { variable: "PGSSLCRLDIR", values: UNSUPPORTED },
  sslkeylogfile: { values: UNSUPPORTED },
  scram_client_key: { values: UNSUPPORTED },
  scram_server_key: { values: UNSUPPORTED },
  oauth_issuer: { values: UNSUPPORTED },
  oauth_client_id: { values: UNSUPPORTED },
  oauth_client_secret: { values: UNSUPPORTED },
  oauth_scope: { values: UNSUPPORTED },

  // The pg driver's own.
  uselibpqcompat: {},
  ssl: { values: ["true", "1", "false", "0", "no-verify"] },
  statement_timeout: { isNumber: true },
  lock_timeout: { isNumber: true },
  idle_in_transaction_session_timeout: { isNumber: true },
} as const satisfies Record<string, Keyword>;

/** These bear neither on where a connection goes nor on how safe it is. The second row is from pg's and Prisma's URLs. */
const IGNORED = new Set(
  `client_encoding keepalives_interval keepalives_count tcp_user_timeout sslcompression krbsrvname gsslib gssdelegation
   max_protocol_version
   query_timeout schema pgbouncer connection_limit pool_timeout`.split(/\s+/),
);

export type Parameters = { -readonly [Name in keyof typeof KEYWORDS]?: string };

export function isKeyword(name: string): boolean {
  return Object.hasOwn(KEYWORDS, name) || IGNORED.has(name);
}

export function parametersFromVariables(env: NodeJS.ProcessEnv): Parameters {
  const set = Object.entries<Keyword>(KEYWORDS).filter(([, { variable }]) => variable && env[variable]);
  return Object.fromEntries(set.map(([name, { variable = "" }]) => [name, env[variable]]));
}

/** Each parameter whose value cannot be honoured, and why. */
export function unsupportedIn(parameters: Parameters): [name: keyof Parameters, problem: string][] {
  return (Object.entries(KEYWORDS) as [keyof Parameters, Keyword][]).flatMap(([name, keyword]) => {
    const problem = problemWith(parameters[name], keyword);
    return problem ? [[name, `${name}${keyword.variable ? ` (or ${keyword.variable})` : ""} ${problem}`]] : [];
  });
}

function problemWith(value: string | undefined, { values, isNumber }: Keyword): string | undefined {
  if (!value) return undefined;
  if (isNumber && !/^\s*-?\d+\s*$/.test(value)) return "must be a whole number";
  if (!values || values.includes(value)) return undefined;
  return values.length > 0 ? `must be one of: ${values.join(", ")}` : "is not supported";
}

/** No message repeats a value: in a malformed string there is no telling which part is the password. */
export function refusedParameter(problem: string): TypeError {
  return new TypeError(`The PostgreSQL connection string cannot be used: ${problem}.`);
}
