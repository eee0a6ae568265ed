/** What the writer needs of a record. `TransactionLoggable` adds `onRecovery`. */
export interface Storable {
  /** Names the function in `types` that rebuilds this record. */
  readonly type: string;
  serialize(): Uint8Array;
  /** The record would now survive a power cut. */
  onDisk(): void;
  /** The record may or may not be on disk. Only opening the log again will tell. */
  onError(error: Error): void;
}

export type Rebuilders<Stored extends Storable> = Readonly<Record<string, (bytes: Buffer) => Stored>>;
