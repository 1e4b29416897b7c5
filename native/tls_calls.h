#pragma once

#include <napi.h>

#include "loop.h"

namespace bufduplex {

// The calls that lib/addon/tls-calls.ts describes, or undefined in a process that lacks OpenSSL 3.
Napi::Value make_tls_calls(Napi::Env env, Loop& loop);

}  // namespace bufduplex
