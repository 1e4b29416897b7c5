/** What a socket's driver needs of the TLS session on it. The addon does the rest inside the ordinary calls. */
export interface SocketTls {
  /** Meanwhile the input is the session's alone. */
  readonly isHandshaking: boolean;
  /** Whether the kernel has yet to take some of the ciphertext. */
  readonly holdsOutput: boolean;
  /** Resolves once it has. Rejects if the socket is released first. */
  flush(): Promise<void>;
  onWritable(): void;
  continueHandshake(): void;
  /** The error that an errno stands for, unless it is the system's. */
  errorFor(errno: number): Error | undefined;
  onDiscarding(): void;
  /** The descriptor is still open. */
  onReleasing(): void;
}
