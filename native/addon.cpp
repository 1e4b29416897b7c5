#include <napi.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <span>

#include "calls.h"
#include "loop.h"
#include "platform.h"

namespace bufduplex {
namespace {

// Ties a Loop to the JavaScript that opened it. It lives until its environment shuts down.
class Binding {
 public:
  Binding(Napi::Env env, uv_loop_t* uv_loop, Napi::Function dispatch, Napi::Int32Array reports)
      : env_(env),
        dispatch_(Napi::Persistent(dispatch)),
        reports_(Napi::Persistent(reports)),
        context_(env, "bufduplex"),
        loop_(uv_loop, [this](std::span<const Loop::Report> batch) { deliver(batch); }) {}

  Loop& loop() { return loop_; }

  static void clean_up(napi_async_cleanup_hook_handle hook, void* data) {
    static_cast<Binding*>(data)->loop_.shut_down([hook, data] {
      delete static_cast<Binding*>(data);
      napi_remove_async_cleanup_hook(hook);
    });
  }

 private:
  // Plain Node-API calls: in a worker that is being terminated they fail, and there is nobody to tell.
  void deliver(std::span<const Loop::Report> batch) {
    const Napi::HandleScope scope(env_);
    void* target = nullptr;
    size_t size = 0;
    if (napi_get_buffer_info(env_, reports_.Value(), &target, &size) != napi_ok || size < batch.size_bytes()) return;
    std::memcpy(target, batch.data(), batch.size_bytes());

    // Node runs the ticks and microtasks that a call has queued before it returns. So each later call can run one of
    // the program's callbacks as libuv would, and the last ends the turn.
    for (size_t reports = batch.size(); call_dispatch(reports);) reports = 0;
  }

  // Returns whether JavaScript wants another call. After an uncaught exception it may.
  bool call_dispatch(size_t reports) {
    const Napi::HandleScope scope(env_);
    napi_value count = nullptr;
    napi_value result = nullptr;
    napi_value dispatch = dispatch_.Value();
    napi_create_uint32(env_, static_cast<uint32_t>(reports), &count);
    if (napi_make_callback(env_, context_, dispatch, dispatch, 1, &count, &result) == napi_ok) {
      bool again = false;
      napi_get_value_bool(env_, result, &again);
      return again;
    }
    return env_.IsExceptionPending() && napi_get_and_clear_last_exception(env_, &result) == napi_ok &&
           napi_fatal_exception(env_, result) == napi_ok;
  }

  Napi::Env env_;
  Napi::FunctionReference dispatch_;
  Napi::Reference<Napi::Int32Array> reports_;
  Napi::AsyncContext context_;
  Loop loop_;
};

Napi::Value open(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  uv_loop_t* uv_loop = nullptr;
  if (!info[0].IsFunction() || napi_get_uv_event_loop(env, &uv_loop) != napi_ok) {
    Napi::TypeError::New(env, "open() needs a dispatch function and a libuv loop").ThrowAsJavaScriptException();
    return {};
  }
  const auto reports = Napi::Int32Array::New(env, Loop::kMaxBatch * sizeof(Loop::Report) / sizeof(int32_t));
  if (reports.IsEmpty()) return {};
  auto* binding = new Binding(env, uv_loop, info[0].As<Napi::Function>(), reports);
  napi_add_async_cleanup_hook(env, Binding::clean_up, binding, nullptr);
  const Napi::Object calls = make_calls(env, binding->loop());
  calls.Set("reports", reports);
  calls.Set("xnu", platform::kXnu);
  return calls;
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("open", Napi::Function::New<open>(env, "open"));
  return exports;
}

}  // namespace

NODE_API_MODULE(bufduplex, initialize)

}  // namespace bufduplex
