import { fileWith } from "../../support/certificates";

export const tokenOf = (name) => `${name}-s3cret-0123456789`;

const PEOPLE = {
  app: ["client"],
  orders: ["client", "orders"],
  stock: ["client", "stock"],
  ops: ["admin"],
  standby: ["replica"],
};

/** The text of a credentials file in which each has a token or, with "cert", a certificate of its own name. */
export function credentials(kind = "token", people: object = PEOPLE) {
  const proofOf = (name) => `${kind}:${kind === "token" ? tokenOf(name) : name}`;
  return Object.entries(people)
    .map(([name, [role, ...resources]]) => [name, role, proofOf(name), ...resources].join(" "))
    .join("\n");
}

export const credentialsFile = (kind?) => fileWith(credentials(kind));
