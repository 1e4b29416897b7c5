// The few symbols of glibc that Node's official build imports and musl lacks. With them that build runs on musl, and
// can load the musl addon. The stubs stand for calls that Node makes only while it crashes, or never.

#include <fcntl.h>
#include <locale.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>

// NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp, readability-identifier-naming)
void* __libc_stack_end;
unsigned __cpu_model[4];

int fcntl64(int fd, int command, long argument) { return fcntl(fd, command, argument); }

int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void)) {
  return pthread_atfork(prepare, parent, child);
}

size_t __strftime_l(char* text, size_t size, const char* format, const struct tm* time, locale_t locale) {
  return strftime_l(text, size, format, time, locale);
}

// libstdc++ reads the tables of characters from glibc's locale object. To musl, the zeros before them mean "C".
const void** __ctype_b_loc(void);
const void** __ctype_tolower_loc(void);
const void** __ctype_toupper_loc(void);

void* __newlocale(void) {
  const void** locale = calloc(29, sizeof(void*));
  locale[13] = *__ctype_b_loc();
  locale[14] = *__ctype_tolower_loc();
  locale[15] = *__ctype_toupper_loc();
  return locale;
}

const char* gnu_get_libc_version(void) { return "0.0"; }
int __cpu_indicator_init(void) { return 0; }
int backtrace(void) { return 0; }
char** backtrace_symbols(void) { return NULL; }
int getcontext(void) { return -1; }
int setcontext(void) { return -1; }
void makecontext(void) {}
// NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp, readability-identifier-naming)
