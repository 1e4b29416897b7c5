#pragma once

#include <napi.h>

#include "loop.h"

namespace bufduplex {

// The functions that JavaScript calls, bound to `loop`. lib/socket/addon.ts describes each one.
Napi::Object make_verbs(Napi::Env env, Loop& loop);

}  // namespace bufduplex
