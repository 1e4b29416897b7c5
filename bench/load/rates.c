// Rate-limited relays. A connection's first line tells the server its limit, and the far end counts what arrives.
// The setting `bytes` is the rate.
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "load.h"

// A sender that paces itself writes as often as a limit does when very many tunnels wait.
enum { PACED_WRITES_PER_SECOND = 3, PACED_TICKS_PER_SECOND = 100, SEND_BUFFER = 1 << 16 };

static char payload[CHUNK];
static double arrived[MAX_FD];

static double step(int fd, uint32_t events) {
  (void)events;
  const bool far = is_far_end(fd);
  long count = far ? recv(fd, payload, sizeof payload, MSG_TRUNC) : send(fd, payload, sizeof payload, 0);
  if (count == 0) fail("the relay closed early");
  if (count < 0 && errno != EAGAIN) fail_call("limited transfer");
  if (!far || count < 0) return 0;
  arrived[fd] += (double)count;
  return (double)count;
}

// `kind` is "own" for a limit of the tunnel's own, "shared" or "none".
static int open_tunnel(const char* kind) {
  const int fd = dial();
  const int size = SEND_BUFFER;
  if (setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof size)) fail_call("setsockopt");
  if (dprintf(fd, "%s %d\n", kind, settings.bytes) < 0 || fcntl(fd, F_SETFL, O_NONBLOCK)) fail_call("open a tunnel");
  accept_far_ends();
  return fd;
}

static void flood(const char* kind) {
  for (int i = 0; i < settings.conns; i++) watch(open_tunnel(kind), EPOLLOUT);
  run_for(step, settings.warmup);
}

// Reports what the tunnel furthest from its share got, over that share.
void run_rate(void) {
  flood("shared");
  for (int fd = 0; fd < MAX_FD; fd++) arrived[fd] = 0;
  const double began = now();
  const double cpu_before = server_cpu_seconds();
  run_for(step, settings.seconds);
  const double seconds = now() - began;
  double worst = 0;
  for (int fd = 0; fd < MAX_FD; fd++) {
    const double error = arrived[fd] * settings.conns / settings.bytes / seconds - 1;
    if (is_far_end(fd) && error * error > worst * worst) worst = error;
  }
  report(1 + worst, (server_cpu_seconds() - cpu_before) / seconds);
}

// Returns the share of a core that the server used.
static double pace(const int* tunnels, double seconds) {
  const double began = now();
  const double cpu_before = server_cpu_seconds();
  for (long writes = 0; now() < began + seconds; usleep(1000000 / PACED_TICKS_PER_SECOND)) {
    for (; (double)writes < (now() - began) * PACED_WRITES_PER_SECOND * settings.conns; writes++) {
      send_whole(tunnels[writes % settings.conns], (Message){payload, settings.bytes / PACED_WRITES_PER_SECOND});
    }
    turn(step);
  }
  return (server_cpu_seconds() - cpu_before) / (now() - began);
}

// Reports the share of a core that limited tunnels take beyond unlimited ones with the same traffic.
void run_throttled(void) {
  static int tunnels[MAX_FD];
  for (int i = 0; i < settings.conns; i++) tunnels[i] = open_tunnel("none");
  pace(tunnels, settings.warmup);
  const double traffic = pace(tunnels, settings.seconds);

  flood("own");
  const double began = now();
  const double cpu_before = server_cpu_seconds();
  if (run_for(step, settings.seconds) == 0) fail("no work was completed");
  const double busy = (server_cpu_seconds() - cpu_before) / (now() - began);
  report(busy - traffic, busy);
}
