// One-way streams through a relay to the far end. The work is the bytes that arrive there.
#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#include "load.h"

enum { PAYLOAD_BYTES = 1 << 20, DISCARD_BYTES = 1 << 22 };

static Message payload;
static int payload_file;

static double work_of(int fd, long count) {
  if (count == 0) fail("the relay closed early");
  if (count < 0 && errno != EAGAIN) fail_call("bulk transfer");
  return is_far_end(fd) && count > 0 ? (double)count : 0;
}

// Neither end copies, so that the generator outruns the relay. This favours relays that splice.
static double step_without_copies(int fd, uint32_t events) {
  (void)events;
  off_t start = 0;
  if (is_far_end(fd)) return work_of(fd, recv(fd, NULL, DISCARD_BYTES, MSG_TRUNC));
  return work_of(fd, sendfile(fd, payload_file, &start, payload.size));
}

// Both ends copy, as most programs do.
static double step_with_copies(int fd, uint32_t events) {
  (void)events;
  static char input[CHUNK];
  return work_of(fd, is_far_end(fd) ? recv(fd, input, sizeof input, 0) : link_send(fd, payload.bytes, CHUNK, 0));
}

static void run(Step step) {
  if (!settings.sink_port) fail("this mode needs a sink port");
  payload = make_lines(PAYLOAD_BYTES, 1);
  payload_file = memfd_create("payload", 0);
  if (write(payload_file, payload.bytes, payload.size) != payload.size) fail_call("write");
  for (int i = 0; i < settings.conns; i++) {
    int fd = dial();
    if (fcntl(fd, F_SETFL, O_NONBLOCK)) fail_call("fcntl");
    watch(fd, EPOLLOUT);
    accept_far_ends();
  }
  measure(step);
}

void run_bulk(void) { run(step_without_copies); }

void run_bulk_send(void) { run(step_with_copies); }
