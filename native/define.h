#pragma once

#include <napi.h>

#include <cerrno>

#include "call.h"
#include "loop.h"

// How a function becomes one of the addon's calls.
namespace bufduplex {

template <Napi::Value (*kCall)(const Call&, Loop&)>
Napi::Value on_loop(const Napi::CallbackInfo& info) {
  return kCall(Call(info), *static_cast<Loop*>(info.Data()));
}

// The first argument names the socket, and only one that the loop owns will do.
template <Napi::Value (*kCall)(const Call&, Loop&, Socket&)>
Napi::Value on_socket(const Napi::CallbackInfo& info) {
  const Call call(info);
  Loop& loop = *static_cast<Loop*>(info.Data());
  Socket* socket = loop.find(call.integer(0));
  return socket == nullptr ? call.result(-EBADF) : kCall(call, loop, *socket);
}

template <Napi::Function::Callback kCallback>
void define(Napi::Object calls, const char* name, Loop& loop) {
  calls.Set(name, Napi::Function::New<kCallback>(calls.Env(), name, &loop));
}

}  // namespace bufduplex
