// Clients for the WebSocket example that end in every way. They use node:net and write their own frames, since a
// well-behaved library cannot be made to misbehave.
import { deepStrictEqual, match } from 'node:assert';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { buffer, json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const CONNECTIONS = 2000;
const AT_A_TIME = 100;
const ENDINGS = ['close', 'fin', 'reset', 'silence'] as const;
const SILENT_HEARTBEAT = 20;
const RELEASE_LIMIT = 30_000;

const TEXT = 0x81;
const CLOSE = 0x88;
const NORMAL_CLOSURE = Buffer.from([0x03, 0xe8]);

type Ending = (typeof ENDINGS)[number];

export interface Round {
  /** How many clients had their message echoed and then ended in each way. */
  endings: Record<Ending, number>;
  /** The server's descriptor count before the round, at its highest sample, and after. */
  before: number;
  peak: number;
  after: number;
}

/** A frame as a server sends it. The payload is shorter than 126 bytes. */
function frame(type: number, payload: Buffer): Buffer {
  return Buffer.concat([Buffer.from([type, payload.length]), payload]);
}

function maskedFrame(type: number, payload: Buffer): Buffer {
  const mask = randomBytes(4);
  const masked = payload.map((byte, index) => byte ^ mask.readUInt8(index % 4));
  return Buffer.concat([Buffer.from([type, 0x80 | payload.length]), mask, masked]);
}

function handshake(target: string): string {
  const key = randomBytes(16).toString('base64');
  const headers = `Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${key}`;
  return `GET ${target} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n\r\n`;
}

/** Reads as far as `marker`. Leaving the loop early does not destroy the socket. */
async function readThrough(socket: Socket, marker: Buffer | string): Promise<string> {
  let received = Buffer.alloc(0);
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    received = Buffer.concat([received, chunk as Buffer]);
    if (received.includes(marker)) return received.toString('latin1');
  }
  throw new Error(`The server ended early, after ${JSON.stringify(received.toString('latin1'))}`);
}

async function visit(socket: Socket, message: Buffer, ending: Ending): Promise<void> {
  if (ending === 'silence') {
    // The message goes with the handshake, so that the short heartbeat cannot run out before it is sent.
    socket.write(
      Buffer.concat([Buffer.from(handshake(`/?heartbeat=${SILENT_HEARTBEAT}`)), maskedFrame(TEXT, message)]),
    );
    await readThrough(socket, frame(TEXT, message));
    if (!socket.readableEnded) await once(socket.resume(), 'end');
    return;
  }
  socket.write(handshake('/'));
  match(await readThrough(socket, '\r\n\r\n'), /^HTTP\/1.1 101 /);
  socket.write(maskedFrame(TEXT, message));
  await readThrough(socket, frame(TEXT, message));
  if (ending === 'reset') {
    socket.resetAndDestroy();
  } else if (ending === 'fin') {
    await buffer(socket.end());
  } else {
    socket.write(maskedFrame(CLOSE, NORMAL_CLOSURE));
    deepStrictEqual(await buffer(socket), frame(CLOSE, NORMAL_CLOSURE));
  }
}

/** Runs 2,000 clients, 100 at a time, against the server at `port`, and waits for its descriptors to be freed. */
export async function runRound(port: number, countDescriptors: () => number | Promise<number>): Promise<Round> {
  const before = await countDescriptors();
  const round: Round = { endings: { close: 0, fin: 0, reset: 0, silence: 0 }, before, peak: before, after: before };
  const sockets: Socket[] = [];

  async function visitInTurn(): Promise<void> {
    while (sockets.length < CONNECTIONS) {
      const index = sockets.length;
      const ending = ENDINGS[index % ENDINGS.length] as Ending;
      const socket = connect({ host: '127.0.0.1', port, allowHalfOpen: true, noDelay: true });
      sockets.push(socket);
      await visit(socket, Buffer.from(`message ${index}.`), ending);
      round.endings[ending]++;
      if (index % AT_A_TIME === 0) round.peak = Math.max(round.peak, await countDescriptors());
    }
  }

  try {
    await Promise.all(Array.from({ length: AT_A_TIME }, visitInTurn));
    // The silent clients are still open, so the server gets no help from them.
    const deadline = Date.now() + RELEASE_LIMIT;
    while ((round.after = await countDescriptors()) > before && Date.now() < deadline) await sleep(20);
    return round;
  } finally {
    for (const socket of sockets) socket.destroy();
    // Stops the other loops, if one has failed.
    sockets.length = CONNECTIONS;
  }
}

async function askForCount(port: number): Promise<number> {
  const [response] = (await once(get({ host: '127.0.0.1', port, agent: false }), 'response')) as [IncomingMessage];
  return ((await json(response)) as { descriptors: number }).descriptors;
}

/** Starts the example server in a process of its own, runs one round and prints it. Rejects if a descriptor leaked. */
export async function showWebSocketRound(): Promise<void> {
  const command = [join(__dirname, 'websocket.js'), '--listen', '0'];
  const server = spawn(process.execPath, command, { stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(server, 'close');
  try {
    const banner = await createInterface(server.stdout)[Symbol.asyncIterator]().next();
    if (banner.done === true) throw new Error('The WebSocket server did not start');
    const port = Number(banner.value.split(':').at(-1));
    const { endings, before, peak, after } = await runRound(port, () => askForCount(port));
    console.log(`WebSocket: ${CONNECTIONS} connections to a ws server, ${AT_A_TIME} at a time, one message each`);
    console.log(
      `  ${endings.close} closed properly, ${endings.fin} sent only FIN, ${endings.reset} reset, ${endings.silence} went silent`,
    );
    console.log(`  the server's descriptors: ${before} before, ${peak} at the peak, ${after} after`);
    if (after > before) throw new Error(`The WebSocket server leaked ${after - before} descriptors`);
  } finally {
    server.kill();
    await exited;
  }
}
