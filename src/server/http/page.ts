/** The answer to one HTTP request. */
export interface Page {
  readonly status?: number;
  /** Plain text by default. */
  readonly type?: string;
  readonly body: string | Buffer;
}
