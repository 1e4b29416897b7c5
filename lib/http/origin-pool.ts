import { abortable, attempt, onAbort, RESOLVED } from '../cancel';
import { closedError, ignore } from '../errors';
import { FifoLock } from '../locks/fifo-lock';
import type { ConnectionHolder, HttpConnection } from './client';
import type { Answer, Exchange, ExchangeOptions } from './exchange';
import { keepAliveHint, type ResponseHead } from './head';
import type { OutgoingRequest } from './request';

export interface OriginSettings {
  readonly maxConnections: number;
  readonly idleTimeout: number;
  readonly connect: (signal: AbortSignal) => Promise<HttpConnection>;
  /** Called when there is neither a connection nor a request left. */
  readonly onEmpty: () => void;
}

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);
/** A connection is given up this long before the server would, so that no request crosses its closing. */
const KEEP_ALIVE_MARGIN = 1000;

/**
 * The connections to one origin. A request first waits for one of `maxConnections` places, and then takes an idle
 * connection or else makes one, so the connections that are not closing never outnumber the places.
 */
export class OriginPool implements ConnectionHolder {
  private readonly lock = new FifoLock();
  private placesTaken = 0;
  /** All connections, until they are released. */
  private readonly connections = new Set<HttpConnection>();
  /** The most recently used is last and is taken first, so that a surplus times out. */
  private readonly idle: HttpConnection[] = [];
  private readonly dials = new Set<AbortController>();
  private refusal: Error | undefined = undefined;

  constructor(private readonly settings: OriginSettings) {}

  get counts(): { active: number; idle: number; waiting: number } {
    return { active: this.placesTaken, idle: this.idle.length, waiting: this.lock.waiting };
  }

  /** If it resolves, the request keeps its place until the exchange is over. If it rejects, the body is released. */
  async request(request: OutgoingRequest, options: ExchangeOptions | undefined): Promise<Answer> {
    let hasPlace = false;
    try {
      if (this.lock.isFree) void this.takePlace();
      else await this.lock.run(() => this.takePlace(), options?.signal);
      hasPlace = true;
      this.checkWanted(options?.signal);
      const reused = this.takeIdle();
      if (reused !== undefined) {
        try {
          return await reused.send(request, options);
        } catch (error) {
          // The server may have closed the connection just as the request left, or may have acted on it and crashed.
          if (!reused.unanswered || !IDEMPOTENT.has(request.head.method) || !request.message.replayable) throw error;
        }
      }
      return await (await this.dial(options?.signal)).send(request, options);
    } catch (error) {
      request.message.release();
      if (hasPlace) this.leavePlace();
      throw error;
    }
  }

  async close(): Promise<void> {
    this.refuse();
    await Promise.all([...this.connections].map((http) => this.drop(http)));
  }

  abort(reason: unknown): void {
    this.refuse();
    for (const http of this.connections) {
      http.abort(reason);
      void this.drop(http);
    }
  }

  onFree(http: HttpConnection, { response }: Exchange): void {
    const idleTime = response !== undefined && http.reusable ? this.idleTimeAfter(response) : 0;
    if (idleTime > 0) {
      this.idle.push(http);
      http.park(idleTime);
    } else {
      void this.drop(http);
    }
    // Without a response, the place is still that of the call to `request`.
    if (response !== undefined) this.leavePlace();
  }

  onUnfit(http: HttpConnection): void {
    void this.drop(http);
  }

  private idleTimeAfter(response: ResponseHead): number {
    const hint = keepAliveHint(response.headers) ?? Infinity;
    return Math.min(this.settings.idleTimeout || Infinity, Math.max(hint - KEEP_ALIVE_MARGIN, hint / 2));
  }

  private refuse(): void {
    this.refusal ??= closedError('The pool is closed');
    this.lock.refuseAll(this.refusal);
    for (const dial of this.dials) dial.abort(this.refusal);
  }

  private takePlace(): Promise<void> {
    if (++this.placesTaken >= this.settings.maxConnections) this.lock.hold();
    return RESOLVED;
  }

  private leavePlace(): void {
    if (this.placesTaken-- >= this.settings.maxConnections) this.lock.release();
    if (this.placesTaken > 0) return;
    // While any request is under way the process lives anyway. Those parked since the last such time are on top.
    for (let at = this.idle.length - 1; at >= 0 && this.idle[at]?.setRef(false) === true;) at--;
    this.checkEmpty();
  }

  private takeIdle(): HttpConnection | undefined {
    for (let http; (http = this.idle.pop()) !== undefined;) {
      if (http.unpark()) return http;
      void this.drop(http);
    }
    return undefined;
  }

  private async dial(signal: AbortSignal | undefined): Promise<HttpConnection> {
    this.checkWanted(signal);
    const dial = new AbortController();
    const stopListening = onAbort(signal, (reason) => dial.abort(reason));
    this.dials.add(dial);
    const connecting = attempt(() => this.settings.connect(dial.signal));
    try {
      const http = await abortable(connecting, dial.signal);
      dial.signal.throwIfAborted();
      http.reportTo(this);
      this.connections.add(http);
      return http;
    } catch (error) {
      // The connect function may ignore its signal.
      connecting.then((http) => http.abort(error), ignore);
      throw error;
    } finally {
      stopListening();
      this.dials.delete(dial);
    }
  }

  private checkWanted(signal: AbortSignal | undefined): void {
    if (this.refusal !== undefined) throw this.refusal;
    signal?.throwIfAborted();
  }

  private async drop(http: HttpConnection): Promise<void> {
    const at = this.idle.indexOf(http);
    if (at >= 0) this.idle.splice(at, 1);
    // What a failed close may have lost is a request, whose caller has been told.
    await http.close().catch(ignore);
    this.connections.delete(http);
    this.checkEmpty();
  }

  private checkEmpty(): void {
    if (this.placesTaken === 0 && this.connections.size === 0) this.settings.onEmpty();
  }
}
