export const SERVER_ROLES = ["active", "standby", "migrated", "read-only"] as const;

export type ServerRole = (typeof SERVER_ROLES)[number];
