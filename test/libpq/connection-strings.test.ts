import { execFile } from "node:child_process";
import { chmodSync, chownSync, copyFileSync, mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inspect, promisify } from "node:util";
import fc from "fast-check";
import { Client } from "pg";
import { findProgram } from "../../scripts/rig/find-program";
import { freePort } from "../../scripts/rig/ports";
import { PASSWORD, startPostgres } from "../../scripts/rig/postgres";
import { PostgresUrl } from "../../src/libpq/postgres-url";
import { hideConnectionStrings } from "../../src/text";
import { authority, describeWithOpenssl, fileWith } from "../support/certificates";
import { onTestEnd, temporaryDirectory } from "../support/cleanup";
import { application, join as joinCluster } from "../support/cluster";
import { unanim } from "../support/coordinator";
import { describeNeeding } from "../support/programs";
import { until } from "../support/until";

const SECRET = "s3cr3t";
const ODD_PASSWORD = "a b+c?d#e:f'g\\h";
const WHO = `SELECT concat_ws(' ', current_user, current_database(), coalesce(inet_server_port()::text, 'socket'),
  current_setting('application_name'), current_setting('work_mem'),
  (SELECT CASE WHEN ssl THEN 'tls' END FROM pg_stat_ssl WHERE pid = pg_backend_pid())) AS who`;

const sockets = mkdtempSync(join(tmpdir(), "unanim-test-"));
let primary, replica, deadPort;

beforeAll(async () => {
  chmodSync(sockets, 0o777);
  primary = await startPostgres({ fast: true, settings: { unix_socket_directories: sockets } });
  await primary.query(`CREATE ROLE "o@dd" LOGIN PASSWORD $$${ODD_PASSWORD}$$`);
  await primary.createDatabase("a b+c");
  replica = await primary.startReplica();
  deadPort = await freePort();
}, 120_000);

afterAll(async () => {
  await Promise.all([replica?.destroy(), primary?.destroy()]);
  rmSync(sockets, { recursive: true });
});

const fill = (text) =>
  text.replace(/\$([A-Z]+)/g, (_, name) => {
    const values = { P: primary.port, R: replica.port, DEAD: deadPort, PW: PASSWORD, DIR: sockets };
    return { ...values, ENCODED: encodeURIComponent(sockets) }[name];
  });

async function whoByUs(text, env = {}) {
  const url = new PostgresUrl(text, { HOME: sockets, PGAPPNAME: "test", ...env });
  const client = await url.connect({ create: (config) => new Client(config) });
  return (await client.query(WHO).finally(() => client.end())).rows[0].who;
}

async function whoByPsql(text, env = {}) {
  const options = { env: { PATH: process.env.PATH, HOME: sockets, PGAPPNAME: "test", ...env } };
  return (await promisify(execFile)(findProgram("psql"), ["-XAtw", "-c", WHO, text], options)).stdout.trim();
}

async function whoByDriver(connectionString) {
  const client = new Client({ connectionString });
  await client.connect();
  return (await client.query(WHO).finally(() => client.end())).rows[0].who;
}

const outcomeOf = (who) =>
  who.then(
    (line) => (line.endsWith("tls") ? "tls" : "plain"),
    () => "refused",
  );

function privateFile(text) {
  const file = fileWith(fill(text));
  chmodSync(file, 0o600);
  return file;
}

describeNeeding("psql", findProgram("psql"), "psql", () => {
  async function expectAlike(text, variables = {}) {
    const env = Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, fill(value)]));
    expect(await whoByUs(fill(text), env)).toBe(await whoByPsql(fill(text), env));
  }

  test.each([
    "postgres://postgres:$PW@/postgres?host=$DIR&port=$P",
    "postgresql://postgres:$PW@$ENCODED:$P/postgres",
    "postgresql://postgres:$PW@:$P?host=$ENCODED",
    "postgresql://postgres:$PW@[::ffff:127.0.0.1]:$P/a%20b+c",
    "postgresql://?host=127.0.0.1&port=$P&user=postgres&password=$PW&dbname=a%20b%2Bc",
    "postgres://nobody:wrong@localhost:$DEAD/none?port=$P&user=postgres&password=$PW&dbname=postgres&sslmode=disable",
    "postgres://127.0.0.1:$P/postgres?user=o@dd&password=a%20b%2Bc?d#e:f'g\\h&application_name=a@b",
    "postgres://o%40dd:a%20b+c?d#e:f'g\\h@127.0.0.1:$P/postgres?options=-c%20work_mem%3D7MB&connect_timeout=9",
    "postgres://postgres:$PW@127.0.0.1:$DEAD,127.0.0.1:$R,127.0.0.1:$P",
    ...["read-write", "primary"].map(
      (kind) => `postgres://postgres:$PW@localhost:$DEAD,localhost:$R,localhost:$P/?target_session_attrs=${kind}`,
    ),
    ...["read-only", "standby", "prefer-standby"].map(
      (kind) => `host=127.0.0.1,127.0.0.1 port=$P,$R user=postgres password=$PW target_session_attrs=${kind}`,
    ),
    "host=$DIR/none,127.0.0.1 port=$P user=postgres password=$PW target_session_attrs=prefer-standby",
    "host=$DIR port=$P user=postgres password=$PW dbname='a b+c' sslmode=verify-full",
    "host = 127.0.0.1\tport=1 port= $P user=o@dd password='a b+c?d#e:f\\'g\\\\h'dbname=a\\ b+c options=''",
    "host=elsewhere.invalid hostaddr=127.0.0.1 port=$P user=postgres password=$PW keepalives=0 gssencmode=disable",
  ])("reaches the same session with %s", (text) => expectAlike(text));

  test("takes the same from variables, the service file and the password file", async () => {
    const variables = { PGHOST: "$DIR", PGPORT: "$P", PGUSER: "postgres", PGPASSWORD: "$PW", PGDATABASE: "a b+c" };
    await expectAlike("postgres://", variables);
    await expectAlike("postgres://127.0.0.1/postgres", { ...variables, PGOPTIONS: "-c work_mem=9MB" });
    const PGSERVICEFILE = privateFile("[other]\nport=1\n\n[log]\n# Why\nport=$R\nport=2\nhost=127.0.0.1\n[x]\nuser=y");
    await expectAlike("service=log dbname=postgres", { ...variables, PGSERVICEFILE });
    const PGPASSFILE = privateFile("#*:*:*:*:no\n*:$R:*:*:no\n$DIR:$P:*:o@dd:a b+c?d#e\\:f'g\\\\h\n*:*:*:*:$PW\n");
    await expectAlike("host=$DIR port=$P user=o@dd dbname=postgres", { PGPASSFILE });
    await expectAlike(`postgres://postgres@127.0.0.1:$P?passfile=${PGPASSFILE}`);
    chmodSync(PGPASSFILE, 0o644);
    await expect(whoByUs(fill("host=127.0.0.1 port=$P user=postgres"), { PGPASSFILE })).rejects.toThrow(/chmod 600/);
  });

  describeWithOpenssl("over TLS", () =>
    test("accepts and refuses the same servers", async () => {
      const server = await startPostgres({ fast: true });
      onTestEnd(() => server.destroy());
      const [ours, other] = [authority(), authority()];
      const { certFile, keyFile } = ours.issue("db", "DNS:db.invalid");
      const { uid, gid } = statSync(server.dataDirectory);
      for (const [from, name] of [
        [certFile, "server.crt"],
        [keyFile, "server.key"],
      ]) {
        copyFileSync(from, join(server.dataDirectory, name));
        chownSync(join(server.dataDirectory, name), uid, gid);
      }
      await server.query("ALTER SYSTEM SET ssl = on");
      await server.query("SELECT pg_reload_conf()");
      const base = `hostaddr=127.0.0.1 port=${server.port} user=postgres password=${PASSWORD} host=db.invalid`;
      await until(async () => (await whoByPsql(base)).endsWith("tls"));

      const cases = {
        "": "tls",
        "sslmode=allow": "plain",
        "sslmode=disable": "plain",
        "sslmode=require": "tls",
        [`sslmode=require sslrootcert=${other.caFile}`]: "refused",
        [`sslmode=require port=${primary.port}`]: "refused",
        [`sslmode=verify-ca sslrootcert=${ours.caFile} host=other.invalid`]: "tls",
        [`sslmode=verify-full sslrootcert=${ours.caFile} host=other.invalid`]: "refused",
        [`sslmode=verify-full sslrootcert=${ours.caFile}`]: "tls",
        "sslmode=verify-ca": "refused",
        "sslmode=verify-full": "refused",
        "channel_binding=require": "refused",
      };
      for (const [more, expected] of Object.entries(cases)) {
        const outcomes = [await outcomeOf(whoByUs(`${base} ${more}`)), await outcomeOf(whoByPsql(`${base} ${more}`))];
        expect([more, ...outcomes]).toEqual([more, expected, expected]);
      }

      // A URL is held to the pg driver's reading, which is the stricter.
      const url = `postgres://postgres:${PASSWORD}@127.0.0.1:${server.port}/postgres`;
      const modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "no-verify", "misspelt"];
      const queries = [...modes.map((mode) => `sslmode=${mode}`), "ssl=true", "ssl=0", "ssl=no-verify"].flatMap(
        (query) =>
          ["", `&sslrootcert=${ours.caFile}`].flatMap((root) => [query + root, `${query}${root}&uselibpqcompat=true`]),
      );
      for (const query of queries) {
        const text = `${url}?${query}`;
        expect([query, await outcomeOf(whoByUs(text))]).toEqual([query, await outcomeOf(whoByDriver(text))]);
      }
      expect(await outcomeOf(whoByUs(url, { PGSSLMODE: "require" }))).toBe("refused");
      expect(await outcomeOf(whoByUs(url, { PGSSLROOTCERT: other.caFile }))).toBe("plain");

      writeFileSync(join(server.dataDirectory, "pg_hba.conf"), "host all all 127.0.0.1/32 scram-sha-256\n");
      await server.query("SELECT pg_reload_conf()");
      expect(await until(() => whoByUs(`${base} channel_binding=require`))).toMatch(/tls$/);
      await expect(whoByUs(`${base} channel_binding=require sslmode=disable`)).rejects.toThrow(/channel_binding/);
    }),
  );
});

test.each([
  "postgres://postgres:$PW@127.0.0.1:$P/postgres?schema=public&ssl=0&statement_timeout=9000",
  "POSTGRES://o@dd:a b+c%3Fd%23e:f'g\\h@127.0.0.1:$P/postgres?options=-c+work_mem%3D4MB",
  "postgres://?port=$P&user=postgres&password=$PW&application_name=50%@x",
  "postgres://127.0.0.1:$P/postgres?user=o%40dd&password=a+b%2Bc%3Fd%23e:f'g%5Ch",
  "postgres://postgres:$PW@127.0.0.1:$P/postgres?supa=base-pooler.x&flag&a.b-c=1&password=&port=",
  "postgres://postgres:$PW@127.0.0.1:$P?gssencmode=require&sslsni=0&connect_timeout=5s&target_session_attrs=master",
])("the pg driver's own spellings still connect: %s", async (text) => {
  expect(await whoByUs(fill(text))).toMatch(`postgres ${primary.port}`);
});

test("a URL's parameters that have no effect are named, unless they may be part of the password", () => {
  const { ignored } = new PostgresUrl(`postgres://db/x?sslmod=require&password=a&${SECRET}=b&requirepeer=c`, {});
  expect(ignored).toEqual(
    [/"sslmod"/, /number 3 is unknown/, /^requirepeer/].map((text) => expect.stringMatching(text)),
  );
  expect(ignored.join()).not.toContain(SECRET);
});

test.each(["mysql", "mariadb"])("a %s URL is hidden too", (scheme) => {
  expect(hideConnectionStrings(`got ${scheme}://u:a ${SECRET}@db/x here`)).toBe(`got ${scheme}://... here`);
});

test.each([
  [`postgres://u:${SECRET}@db:5432/x`, "postgres://u@db:5432/x"],
  [` postgresql://u:a@${SECRET}@[::1]/x\r\n`, "postgres://u@[::1]/x"],
  [`postgres://db/x?password=${SECRET}&sslpassword=${SECRET}`, "postgres://db/x"],
  [`postgres:///x?host=%2Frun&password=${SECRET}`, "postgres:///x?host=%2Frun"],
  [`postgres://db:1?password=a@${SECRET}`, "postgres://db:1"],
  [`postgres://u:12?${SECRET}@db/x`, "postgres://u@db/x"],
  [`postgres://u:#${SECRET}@a:1,b/x`, "postgres://u@a:1,b/x"],
  [`host=a,b port=1 password='x ${SECRET}' dbname=x`, "postgres://a:1,b:1/x"],
])("%j is shown without its password", (text, shown) => {
  const url = new PostgresUrl(text, {});
  expect(url.shown).toBe(shown);
  expect(inspect(url) + JSON.stringify(url) + hideConnectionStrings(`'${text}'`)).not.toContain(SECRET);
});

test.each([
  [`postgres://u:12/${SECRET}@db/x`, /percent-encode/],
  [`postgres://u:12/a?${SECRET}=b@db/x`, /percent-encode/],
  [`postgres:///u:${SECRET}@db/x`, /must look like/],
  [`postgres://u:a@${SECRET}/b?c@db/x`, /percent-encode/],
  [`host=db;pwd=${SECRET}`, /host runs into/],
  [`postgres://u:${SECRET}/x`, /port must be a number/],
  [`password=a ${SECRET}=b`, /part of the password/],
  [`postgres://db/x&password=${SECRET}`, /dbname runs into/],
  [`postgres://u:${SECRET}%ff@db/x`, /%25/],
  [`postgres://u:${SECRET}@[::1/x`, /square brackets/],
  [`sslmod=require password=${SECRET}`, /no parameter "sslmod"/],
  [`password=${SECRET} sslmode=yes`, /sslmode .* must be one of/],
  [`mysql://u:${SECRET}@db/x?a=b`, /must look like/],
  [`postgres:u:${SECRET}`, /must look like/],
  [`password=a ${SECRET}`, /must look like/],
  [`password='${SECRET}`, /must look like/],
  [`host= password=${SECRET}`, /host runs into/],
  ["", /must look like/],
  ["host=a,b port=1,2,3", /one for each host/],
  ["host=@abstract", /"@" is not supported/],
  ["gssencmode=require", /gssencmode/],
  ["requirepeer=postgres", /requirepeer .* is not supported/],
  ["sslrootcert=system sslmode=require", /needs sslmode=verify-full/],
  ["connect_timeout=5s", /connect_timeout .* must be/],
  ["service=absent", /no service "absent"/],
])("%j is refused, with the cause and no password", (text, cause) => {
  expect(() => new PostgresUrl(text, { HOME: sockets })).toThrow(cause);
  expect(() => new PostgresUrl(text, { HOME: sockets })).not.toThrow(SECRET);
});

test("no part of a password that was not percent-encoded is taken for a host or a database", () => {
  const password = fc.array(fc.constantFrom(SECRET, "12", ..."@/?:#&=,[] "), { minLength: 1 });
  const ending = fc.constantFrom("", "/x", ":1/x", "/x?sslmode=require", "?application_name=a@b");
  const property = fc.property(password, ending, (parts, rest) => {
    let output;
    try {
      output = new PostgresUrl(`postgres://u:${parts.join("")}@db${rest}`, {});
    } catch (error) {
      return void expect(error.message).not.toContain(SECRET);
    }
    expect(output.shown).toBe(`postgres://u@db${rest.split("?")[0]}`);
  });
  fc.assert(property, { seed: 1, numRuns: 5000 });
});

test("the server and the commands take a socket's folder, and find the primary among several hosts", async () => {
  const server = await joinCluster(fill("postgres://postgres@/postgres?host=$DIR&port=$P"), [], {
    PGPASSWORD: PASSWORD,
  });
  expect((await (await application([server])).transact()).outcome).toBe("committed");
  await server.stop();
  const UNANIM_LOG_URL = fill("host=127.0.0.1,127.0.0.1,$DIR port=$DEAD,$R,$P user=postgres password=$PW");
  const { stderr, json } = await unanim(["log", "mark-incomplete", "--json"], { UNANIM_LOG_URL });
  expect([stderr, json.epochs[0].incomplete]).toEqual(["", true]);
});

test("a string that is given in the wrong place is not repeated", async () => {
  const text = `host=db password='a ${SECRET}'`;
  const url = `postgres://u:${SECRET}@db/x`;
  const commands = [
    ["serve", `--log-ur=${text}`],
    ["serve", "--standby-of", text],
    ["log", "info", "--log-url", fill("host=127.0.0.1 port=$DEAD"), "--log-name", text],
    ["log", "info", "--data", url],
    ["restore", url, "--data", temporaryDirectory()],
  ];
  for (const { code, stdout, stderr } of await Promise.all(commands.map((command) => unanim(command)))) {
    expect([code > 0, stdout + stderr]).toEqual([true, expect.not.stringContaining(SECRET)]);
  }
});
