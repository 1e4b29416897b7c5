import { timeoutError, type Address } from '../errors';
import type { Reading } from '../handles/reading';
import { Timeout } from '../time/timers';
import { checkOptions, duration, mustBe, type Rule, type Rules } from '../validate';
import { MAX_HEADER, parseProxyHeader, type ProxyHeader } from './header';
import { peekWith, peerError } from './parsing';
import { TrustedPeers } from './trusted';

/** How a listener takes PROXY protocol headers. */
export interface ProxyProtocolOptions {
  /**
   * The peers that may connect: IP addresses, CIDR ranges and `'unix'`. Default: loopback, the private ranges and Unix
   * peers.
   */
  trusted?: readonly string[] | undefined;
  /** The time allowed for the whole header to arrive; 0 for no limit. Default 5 s. */
  timeout?: number | undefined;
}

const receiveRules: Rules<ProxyProtocolOptions> = {
  trusted: (value) => new TrustedPeers(value),
  timeout: duration,
};

export const checkReceiveOptions: Rule = (value, name) => {
  if (typeof value === 'object' && value !== null) checkOptions(value, receiveRules);
  else if (typeof value !== 'boolean') throw mustBe(name, 'true or an object of options', value);
};

/** Takes the header off each connection of one listener. */
export class HeaderReceiver {
  private readonly trusted: TrustedPeers;
  private readonly timeout: number;

  constructor({ trusted, timeout = 5000 }: ProxyProtocolOptions) {
    this.trusted = new TrustedPeers(trusted);
    this.timeout = timeout;
  }

  /** Consumes the header alone. After a failure the connection is of no use, and after the timeout it is aborted. */
  async receive(conn: Reading<unknown>, peer: Address): Promise<ProxyHeader> {
    const { trusted, timeout } = this;
    if (!trusted.has(peer)) {
      const who = peer.host ?? 'A Unix peer';
      throw peerError('ERR_UNTRUSTED_PROXY', `${who} is not among the "trusted" peers of option "proxyProtocol"`);
    }
    const expire = (): void => conn.abort(timeoutError(`No whole PROXY protocol header came within ${timeout} ms`));
    const timer = timeout > 0 ? new Timeout(timeout, expire) : undefined;
    try {
      const bounds = { what: 'The PROXY protocol header', limit: MAX_HEADER };
      const { length, ...header } = await peekWith(conn, parseProxyHeader, bounds);
      conn.consume(length);
      return { ...header, peer };
    } finally {
      timer?.cancel();
    }
  }
}
