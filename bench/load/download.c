// Each connection asks for a file of `bytes` over and over, and discards it without a copy. The work is the bytes.
#include <sys/epoll.h>
#include <sys/socket.h>

#include "load.h"

static long received[MAX_FD];

static void ask(int fd) {
  static char request[] = "GET /file HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n";
  received[fd] = 0;
  send_whole(fd, (Message){request, sizeof request - 1});
}

// A response's head counts as part of the file, so at worst the next request leaves a little early.
static double step(int fd, uint32_t events) {
  (void)events;
  static char ignored[1 << 22];
  const long count = recv(fd, ignored, sizeof ignored, MSG_TRUNC);
  if (count <= 0) fail("the server closed early");
  received[fd] += count;
  if (received[fd] >= settings.bytes) ask(fd);
  return (double)count;
}

void run_download(void) {
  for (int i = 0; i < settings.conns; i++) {
    const int fd = dial();
    watch(fd, EPOLLIN);
    ask(fd);
  }
  measure(step);
}
