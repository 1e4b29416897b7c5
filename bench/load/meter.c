// Reads the clocks and the server's use of CPU and memory, and prints the outcome.
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "load.h"

void fail(const char* why) {
  (void)fprintf(stderr, "load: %s\n", why);
  _exit(1);
}

void fail_call(const char* call) {
  (void)fprintf(stderr, "load: %s: %s\n", call, strerror(errno));
  _exit(1);
}

static double read_clock(clockid_t clock) {
  struct timespec time;
  if (clock_gettime(clock, &time)) fail_call("clock_gettime");
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

double now(void) { return read_clock(CLOCK_MONOTONIC); }

// User and system time, of all threads.
double server_cpu_seconds(void) {
  clockid_t clock = 0;
  if (clock_getcpuclockid(settings.pid, &clock)) fail("the server is gone");
  return read_clock(clock);
}

long server_resident_bytes(void) {
  char* path = NULL;
  if (asprintf(&path, "/proc/%d/statm", settings.pid) < 0) fail_call("asprintf");
  char line[256];
  FILE* file = fopen(path, "re");
  if (!file || !fgets(line, sizeof line, file)) fail_call(path);
  (void)fclose(file);
  free(path);
  const char* second_field = line + strcspn(line, " ");
  return strtol(second_field, NULL, 10) * sysconf(_SC_PAGESIZE);
}

void report(double figure, double busy) { printf("{\"figure\":%.4f,\"busy\":%.2f}\n", figure, busy); }
