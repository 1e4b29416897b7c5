// What a connection costs: CPU time to open and close one, and memory to keep one.
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "load.h"

static Message line;
static long received[MAX_FD];

static void start_short_connection(void) {
  int fd = dial();
  watch(fd, EPOLLIN);
  received[fd] = 0;
  send_whole(fd, line);
  if (shutdown(fd, SHUT_WR)) fail_call("shutdown");
}

static double step_churn(int fd, uint32_t events) {
  (void)events;
  long count = receive_part(fd, line, received[fd]);
  received[fd] += count;
  if (count > 0) return 0;
  if (received[fd] != line.size) fail("the reply was cut short");
  close(fd);
  start_short_connection();
  return 1;
}

void run_churn(void) {
  line = make_lines(settings.bytes, 1);
  for (int i = 0; i < settings.conns; i++) start_short_connection();
  measure(step_churn);
}

// Each connection echoes one line and stays open. The figure is the growth of the resident set, per connection.
void run_idle(void) {
  line = make_lines(settings.bytes, 1);
  usleep((useconds_t)(settings.warmup * 1e6));
  long before = server_resident_bytes();
  for (int i = 0; i < settings.conns; i++) {
    int fd = dial();
    send_whole(fd, line);
    receive_whole(fd, line);
  }
  double cpu_before = server_cpu_seconds();
  sleep(1);
  report((double)(server_resident_bytes() - before) / settings.conns, server_cpu_seconds() - cpu_before);
}
