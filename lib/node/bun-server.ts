import type { EventEmitter } from 'node:events';
import { Server as HttpServer } from 'node:http';
import { Server as HttpsServer } from 'node:https';
import { Server as NetServer, type AddressInfo } from 'node:net';

import { nextTick } from '../time/callbacks';

/** What is used here of the fields that `attach` sets. */
interface AttachedServer extends EventEmitter {
  _handle: { close(): void; ref(): void; unref(): void; getsockname?(out: object): number } | null;
  _pipeName: string | undefined;
  _connections: number;
  closeIdleConnections?(): void;
}

/** Bun's HTTP servers take connections as Node's do, but are no `net.Server`s. */
export function isBunServer(server: unknown): boolean {
  return !(server instanceof NetServer) && (server instanceof HttpServer || server instanceof HttpsServer);
}

/** Bun's own members know nothing of `_handle`, so these hide them until the server has closed. */
export function followHandle(server: AttachedServer): void {
  const members = {
    get listening(): boolean {
      return server._handle !== null;
    },
    address(): Partial<AddressInfo> | string | null {
      const address = {};
      return server._handle && (server._handle.getsockname?.(address) === 0 ? address : (server._pipeName ?? null));
    },
    ref: () => (server._handle?.ref(), server),
    unref: () => (server._handle?.unref(), server),
    close(callback?: () => void): AttachedServer {
      const handle = server._handle;
      if (typeof callback === 'function') server.once('close', callback);
      server._handle = null;
      server.closeIdleConnections?.();
      handle?.close();
      members._emitCloseIfDrained();
      return server;
    },
    _emitCloseIfDrained(): void {
      if (server._handle !== null || server._connections > 0) return;
      for (const name of Object.keys(members)) Reflect.deleteProperty(server, name);
      nextTick(() => server.emit('close'));
    },
  };
  Object.defineProperties(server, Object.getOwnPropertyDescriptors(members));
}
