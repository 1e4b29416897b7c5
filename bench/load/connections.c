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
  if (!settings.sink_port && link_end(fd)) fail_call("shutdown");
}

static double step_churn(int fd, uint32_t events) {
  (void)events;
  long count = receive_part(fd, line, received[fd]);
  received[fd] += count;
  if (count > 0) return 0;
  if (received[fd] != line.size) fail("the reply was cut short");
  link_close(fd);
  start_short_connection();
  return 1;
}

void run_churn(void) {
  line = make_lines(settings.bytes, 1);
  for (int i = 0; i < settings.conns; i++) start_short_connection();
  measure(step_churn);
}

// The far end answers and closes. The line is short enough to arrive whole.
static double step_tunnel(int fd, uint32_t events) {
  if (!is_far_end(fd)) return step_churn(fd, events);
  receive_whole(fd, line);
  send_whole(fd, line);
  close(fd);
  return 0;
}

void run_tunnel(void) {
  line = make_lines(settings.bytes, 1);
  for (int i = 0; i < settings.conns; i++) start_short_connection();
  measure(step_tunnel);
}

// No connection reads or writes. The figure is the share of a core that the server spends on waiting, over a time that
// takes in one look at each default timeout.
void run_stalled(void) {
  enum { SETTLING_SECONDS = 1, WAITING_SECONDS = 6 };
  for (int i = 0; i < settings.conns; i++) dial();
  for (double before = -1; server_cpu_seconds() - before > 0.2; sleep(SETTLING_SECONDS)) before = server_cpu_seconds();
  double cpu_before = server_cpu_seconds();
  sleep(WAITING_SECONDS);
  double share = (server_cpu_seconds() - cpu_before) / WAITING_SECONDS;
  report(share, share);
}

// The figure is the growth of the resident set, for each connection that stays open.
static void measure_idle(int (*open_connection)(void)) {
  usleep((useconds_t)(settings.warmup * 1e6));
  long before = server_resident_bytes();
  for (int i = 0; i < settings.conns; i++) open_connection();
  double cpu_before = server_cpu_seconds();
  sleep(1);
  report((double)(server_resident_bytes() - before) / settings.conns, server_cpu_seconds() - cpu_before);
}

static int dial_and_echo(void) {
  int fd = dial();
  send_whole(fd, line);
  receive_whole(fd, line);
  return fd;
}

void run_idle(void) {
  line = make_lines(settings.bytes, 1);
  measure_idle(dial_and_echo);
}

void run_websocket_idle(void) { measure_idle(dial_websocket); }
