/** What has passed between an attempt and the server. */
export class Traffic {
  #hasQueued = false;
  #hasReachedServer = false;
  #isFirstCommand = true;
  #hasLostCommand = false;
  #hasServerError = false;
  #hasRunNative = false;
  #isolationLosses = 0;

  get hasQueued(): boolean {
    return this.#hasQueued;
  }

  get hasReachedServer(): boolean {
    return this.#hasReachedServer;
  }

  /** Whether the next command begins the transaction on the server, as it does again after a savepoint's restart. */
  get isFirstCommand(): boolean {
    return this.#isFirstCommand;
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
  get isolationLosses(): number {
    return this.#isolationLosses;
  }

  noteIsolationLost(): void {
    this.#isolationLosses++;
  }

  /** The server's transaction has been begun anew. */
  noteRestart(): void {
    this.#hasServerError = false;
    this.#isFirstCommand = true;
  }

  noteQueued(): void {
    this.#hasQueued = true;
  }

  noteReply(): void {
    this.#hasReachedServer = true;
    this.#isFirstCommand = false;
  }

  noteServerError(): void {
    this.noteReply();
    this.#hasServerError = true;
  }

  noteLost(): void {
    this.#hasReachedServer = this.#hasLostCommand = true;
    this.#isFirstCommand = false;
  }

  noteNative(): void {
    this.#hasRunNative = true;
  }
}
