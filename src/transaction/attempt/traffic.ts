/** What has passed between an attempt and the server. */
export class Traffic {
  #hasQueued = false;
  #hasReachedServer = false;
  #hasLostCommand = false;
  #hasServerError = false;
  #hasRunNative = false;
  #snapshotsLost = 0;

  get hasQueued(): boolean {
    return this.#hasQueued;
  }

  get hasReachedServer(): boolean {
    return this.#hasReachedServer;
  }

  /** Whether a command got no answer. If the first command got none, the driver sends no abort. */
  get hasLostCommand(): boolean {
    return this.#hasLostCommand;
  }

  /** Whether the server refused a command, and so has rolled the transaction back by itself. */
  get hasServerError(): boolean {
    return this.#hasServerError;
  }

  get hasRunNative(): boolean {
    return this.#hasRunNative;
  }

  /** How often a savepoint has given up the server's transaction, and with it the isolation of earlier reads. */
  get snapshotsLost(): number {
    return this.#snapshotsLost;
  }

  noteSnapshotLost(): void {
    this.#snapshotsLost++;
  }

  /** The server's transaction has been begun anew. */
  noteRestart(): void {
    this.#hasServerError = false;
  }

  noteQueued(): void {
    this.#hasQueued = true;
  }

  noteReply(): void {
    this.#hasReachedServer = true;
  }

  noteServerError(): void {
    this.#hasReachedServer = this.#hasServerError = true;
  }

  noteLost(): void {
    this.#hasReachedServer = this.#hasLostCommand = true;
  }

  noteNative(): void {
    this.#hasRunNative = true;
  }
}
