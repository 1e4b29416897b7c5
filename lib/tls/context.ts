import { checkOptions, defined } from '../validate';
import { credentialsFrom, explained, optionsOf, type Credentials } from './credentials';
import { nodeContext } from './node-context';
import { contextRules, type TlsContextOptions } from './options';

/** What node:tls would not start with is refused, whichever of the two is to run the handshakes. */
function parse(options: TlsContextOptions): Credentials {
  const credentials = credentialsFrom(options);
  const suspect = credentials.pfx.length > 0 ? ' (is "pfx" a PKCS #12 archive, and its passphrase right?)' : '';
  explained(`The TLS options cannot be used${suspect}`, () => nodeContext(credentials, 'client'));
  return credentials;
}

/** Parsed keys, certificates and trust, for any number of clients and servers to share as their option `context`. */
export class TlsContext {
  // A true private field keeps the keys out of logs.
  #credentials: Credentials;
  #passphrase: string | undefined = undefined;

  /** Throws an error that names the option at fault, with node:tls's code where that has one. */
  constructor(options: TlsContextOptions = {}) {
    checkOptions(options, contextRules);
    this.#credentials = parse(options);
    this.#passphrase = options.passphrase;
  }

  /** @internal */
  get credentials(): Credentials {
    return this.#credentials;
  }

  /**
   * Replaces the given options for handshakes that start from now on, and keeps the others. Open connections are not
   * affected. Throws like the constructor, and then nothing has changed.
   */
  update(options: TlsContextOptions): void {
    checkOptions(options, contextRules);
    const given = { passphrase: this.#passphrase, ...defined({ ...options }) };
    const { key, cert, pfx, ...rest } = optionsOf(this.#credentials);
    // An archive and a PEM pair stand in for each other.
    const identity = given.pfx ? {} : given.key || given.cert ? { key, cert } : { key, cert, pfx };
    this.#credentials = parse({ ...rest, ...identity, ...given });
    this.#passphrase = given.passphrase;
  }
}
