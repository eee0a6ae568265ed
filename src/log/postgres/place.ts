import { PostgresUrl } from "../../libpq/postgres-url";
import { messageOf, quote } from "../../text";
import { LogError } from "../errors";

export const DEFAULT_LOG_NAME = "default";
const LOG_NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$/;

/** One named log in one database. Printing or serializing it never shows the password. */
export class PostgresPlace {
  readonly url: PostgresUrl;

  constructor(
    url: string,
    readonly name = DEFAULT_LOG_NAME,
    /** The operator has confirmed that the database keeps its commits even with fsync = off. */
    readonly durableWithoutFsync = false,
  ) {
    try {
      this.url = new PostgresUrl(url);
    } catch (error) {
      throw new LogError("misuse", messageOf(error));
    }
    if (!LOG_NAME.test(name)) {
      const shown = /[:=]/.test(name) ? "A connection string" : quote(name);
      const rule = "up to 63 letters, digits, dots, hyphens and underscores, starting with a letter or digit";
      throw new LogError("misuse", `${shown} is not a log's name. Use ${rule}.`);
    }
  }

  /** The URL without its secrets. */
  get shownUrl(): string {
    return this.url.shown;
  }

  get location(): string {
    return `${this.shownUrl} (log "${this.name}")`;
  }
}
