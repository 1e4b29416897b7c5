// Round trips: each connection sends a request, waits for the whole reply, and starts again. Behind a relay, the far
// end echoes. Sends never block, so a message may be larger than the kernel's buffers.
#include <errno.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include "load.h"

typedef struct {
  long sent;
  long received;
  bool blocked;
} Exchange;

static Exchange exchanges[MAX_FD];
static Message request;
static Message reply;
static long round_trips;
static bool repeating;

// A far end has checked its input against the request, so it echoes from there and needs no buffer.
static void send_due(int fd) {
  Exchange* exchange = &exchanges[fd];
  long due = is_far_end(fd) ? exchange->received : request.size;
  if (exchange->sent == due) return;
  long count = link_send(fd, request.bytes + exchange->sent, due - exchange->sent, MSG_DONTWAIT);
  if (count < 0 && errno != EAGAIN) fail_call("send");
  if (count > 0) exchange->sent += count;

  bool blocked = exchange->sent < due;
  if (blocked != exchange->blocked) rewatch(fd, blocked ? EPOLLIN | EPOLLOUT : EPOLLIN);
  exchange->blocked = blocked;
  if (is_far_end(fd) && exchange->sent == request.size) exchange->sent = exchange->received = 0;
}

static long receive(int fd) {
  Exchange* exchange = &exchanges[fd];
  long count = receive_part(fd, reply, exchange->received);
  if (count == 0) fail("the server closed early");
  exchange->received += count;
  if (!is_far_end(fd) && exchange->received == reply.size) {
    round_trips++;
    if (repeating) exchange->sent = exchange->received = 0;
  }
  return count;
}

// Part of a round trip counts for its share, since a short run may see few whole ones of a large message.
static double step(int fd, uint32_t events) {
  long count = events == EPOLLOUT ? 0 : receive(fd);
  send_due(fd);
  long bytes_per_trip = settings.sink_port ? 2 * reply.size : reply.size;
  return (double)count * settings.depth / (double)bytes_per_trip;
}

static void run(int (*open_connection)(void)) {
  static int sockets[MAX_FD];
  for (int i = 0; i < settings.conns; i++) {
    sockets[i] = open_connection();
    watch(sockets[i], EPOLLIN);
    accept_far_ends();
  }

  // Every connection is answered once before any repeats: a busy libuv server accepts only one per turn of its loop.
  for (int i = 0; i < settings.conns; i++) send_due(sockets[i]);
  while (round_trips < settings.conns) turn(step);

  repeating = true;
  for (int i = 0; i < settings.conns; i++) {
    exchanges[sockets[i]] = (Exchange){0};
    send_due(sockets[i]);
  }
  measure(step);
}

void run_echo(void) {
  request = reply = make_lines(settings.bytes, settings.depth);
  run(dial);
}

int dial_websocket(void) {
  static char upgrade[] =
      "GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
      "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: YnVmZHVwbGV4LWJlbmNoIQ==\r\n\r\n";
  int fd = dial();
  send_whole(fd, (Message){upgrade, sizeof upgrade - 1});
  char head[1024] = {0};
  for (long size = 0; !strstr(head, "\r\n\r\n");) {
    long count = link_receive(fd, head + size, (long)sizeof head - 1 - size);
    if (count <= 0) fail("the upgrade got no whole answer");
    size += count;
  }
  if (strstr(head, "HTTP/1.1 101 ") != head) fail("the upgrade was refused");
  return fd;
}

void run_websocket(void) {
  Message payload = make_lines(settings.bytes, 1);
  request = make_frame(payload, true);
  reply = make_frame(payload, false);
  run(dial_websocket);
}

static int speaker;

// The next message is sent when every connection has the last.
static double step_broadcast(int fd, uint32_t events) {
  (void)events;
  receive_whole(fd, reply);
  if (++round_trips % settings.conns == 0) send_whole(speaker, request);
  return 1;
}

void run_broadcast(void) {
  Message payload = make_lines(settings.bytes, 1);
  request = make_frame(payload, true);
  reply = make_frame(payload, false);
  for (int i = 0; i < settings.conns; i++) watch(speaker = dial_websocket(), EPOLLIN);
  send_whole(speaker, request);
  measure(step_broadcast);
}
