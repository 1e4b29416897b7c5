import { abortable, attempt, Deferred, onAbort, RESOLVED } from '../cancel';
import { closedError, ignore } from '../errors';
import { FifoLock } from '../locks/fifo-lock';
import { Lease, type LeaseGuard } from '../locks/lease';
import { clearTimeout, setTimeout } from '../time/timers';
import type { HttpConnection } from './client';
import type { HttpResponse } from './client-response';
import type { RequestOptions } from './exchange';
import type { OutgoingRequest } from './request';

export interface OriginSettings {
  readonly maxConnections: number;
  readonly idleTimeout: number;
  readonly connect: (signal: AbortSignal) => Promise<HttpConnection>;
  /** Called when there is neither a connection nor a request left. */
  readonly onEmpty: () => void;
}

interface Held {
  readonly lease: Lease<HttpConnection>;
  readonly guard: LeaseGuard<HttpConnection>;
}

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);

function hold(lease: Lease<HttpConnection>): Held {
  return { lease, guard: lease.tryAcquire() as LeaseGuard<HttpConnection> };
}

/**
 * The connections to one origin. A request first waits for one of `maxConnections` places, and then takes an idle
 * connection or else makes one, so the connections that are not closing never outnumber the places.
 */
export class OriginPool {
  private readonly lock = new FifoLock();
  private placesTaken = 0;
  /** All connections, until they are released. */
  private readonly leases = new Set<Lease<HttpConnection>>();
  /** The most recently used is last and is taken first, so that a surplus times out. */
  private readonly idle: { lease: Lease<HttpConnection>; timer: NodeJS.Timeout | undefined }[] = [];
  private readonly dials = new Set<AbortController>();
  private refusal: Error | undefined;

  constructor(private readonly settings: OriginSettings) {}

  get counts(): { active: number; idle: number; waiting: number } {
    return { active: this.placesTaken, idle: this.idle.length, waiting: this.lock.waiting };
  }

  async request(request: OutgoingRequest, options: RequestOptions | undefined): Promise<HttpResponse> {
    await this.lock.run(() => this.takePlace(), options?.signal);
    try {
      this.checkWanted(options?.signal);
      const reused = this.takeIdle();
      if (reused !== undefined) {
        const http = reused.guard.value;
        try {
          return await this.send(reused, request, options);
        } catch (error) {
          // The server may have closed the connection just as the request left, or may have acted on it and crashed.
          if (!http.unanswered || !IDEMPOTENT.has(request.head.method) || !request.message.replayable) throw error;
        }
      }
      return await this.send(await this.dial(options?.signal), request, options);
    } catch (error) {
      this.leavePlace();
      throw error;
    }
  }

  async close(): Promise<void> {
    this.refuse(closedError('The pool is closed'));
    await Promise.all([...this.leases].map((lease) => this.drop(lease)));
  }

  abort(reason: unknown): void {
    this.refuse(closedError('The pool is closed'));
    for (const lease of this.leases) {
      lease.abort(reason);
      void this.drop(lease);
    }
  }

  private refuse(error: Error): void {
    this.refusal ??= error;
    this.lock.refuseAll(this.refusal);
    for (const dial of this.dials) dial.abort(this.refusal);
  }

  private takePlace(): Promise<void> {
    if (++this.placesTaken >= this.settings.maxConnections) this.lock.hold();
    return RESOLVED;
  }

  private leavePlace(): void {
    this.placesTaken--;
    this.lock.release();
    this.checkEmpty();
  }

  /** If it resolves, the place is left when the exchange is over. If it rejects, the place is still the caller's. */
  private async send(
    { lease, guard }: Held,
    request: OutgoingRequest,
    options?: RequestOptions,
  ): Promise<HttpResponse> {
    const http = guard.value;
    const over = new Deferred<undefined>();
    const response = await http.send(request, options, () => {
      guard.release();
      if (http.reusable) this.park(lease, http);
      else void this.drop(lease);
      over.resolve(undefined);
    });
    void over.promise.then(() => this.leavePlace());
    return response;
  }

  private takeIdle(): Held | undefined {
    for (let entry; (entry = this.idle.pop()) !== undefined;) {
      clearTimeout(entry.timer);
      const held = hold(entry.lease);
      if (held.guard.value.reusable) {
        held.guard.value.setRef(true);
        return held;
      }
      void this.drop(entry.lease);
    }
    return undefined;
  }

  private async dial(signal: AbortSignal | undefined): Promise<Held> {
    this.checkWanted(signal);
    const dial = new AbortController();
    const stopListening = onAbort(signal, (reason) => dial.abort(reason));
    this.dials.add(dial);
    const connecting = attempt(() => this.settings.connect(dial.signal));
    try {
      const lease = new Lease(await abortable(connecting, dial.signal));
      dial.signal.throwIfAborted();
      this.leases.add(lease);
      return hold(lease);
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

  private park(lease: Lease<HttpConnection>, http: HttpConnection): void {
    const { idleTimeout } = this.settings;
    const drop = (): void => void this.drop(lease);
    this.idle.push({ lease, timer: idleTimeout > 0 ? setTimeout(drop, idleTimeout).unref() : undefined });
    http.watch(drop);
    http.setRef(false);
  }

  private async drop(lease: Lease<HttpConnection>): Promise<void> {
    const at = this.idle.findIndex((entry) => entry.lease === lease);
    if (at >= 0) clearTimeout(this.idle.splice(at, 1)[0]?.timer);
    // What a failed close may have lost is a request, whose caller has been told.
    await lease.close().catch(ignore);
    this.leases.delete(lease);
    this.checkEmpty();
  }

  private checkEmpty(): void {
    if (this.placesTaken === 0 && this.leases.size === 0) this.settings.onEmpty();
  }
}
