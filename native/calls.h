#pragma once

#include <napi.h>

#include "loop.h"

namespace bufduplex {

// The functions that JavaScript calls, bound to `loop`. lib/addon/addon.ts describes each one.
Napi::Object make_calls(Napi::Env env, Loop& loop);

}  // namespace bufduplex
