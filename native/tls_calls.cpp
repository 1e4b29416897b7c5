#include "tls_calls.h"

#include <string_view>
#include <utility>
#include <vector>

#include "define.h"
#include "tls_context.h"
#include "tls_session.h"

namespace bufduplex {

using namespace openssl;

namespace {

constexpr napi_type_tag kContextTag = {0x6275666475706c65, 0x782d746c732d6378};

// Null unless the argument came from create_context.
TlsContext* context_at(const Call& call, size_t index) {
  bool tagged = false;
  void* context = nullptr;
  if (call.value(index).IsObject()) napi_check_object_type_tag(call.env(), call.value(index), &kContextTag, &tagged);
  if (tagged) napi_unwrap(call.env(), call.value(index), &context);
  return static_cast<TlsContext*>(context);
}

// Names come from the peer, and Node too shows each byte as one character.
Napi::Value text(const Call& call, std::string_view bytes) {
  napi_value value = nullptr;
  napi_create_string_latin1(call.env(), bytes.empty() ? "" : bytes.data(), bytes.size(), &value);
  return {call.env(), value};
}

Napi::Value reason_unless(const Call& call, bool done) {
  return done ? call.env().Undefined() : text(call, ErrorScope::reason());
}

template <typename Object>
Napi::Value der(const Call& call, int (*encode)(const Object*, unsigned char**), const Object* object) {
  const int size = encode(object, nullptr);
  void* data = nullptr;
  napi_value buffer = nullptr;
  if (size <= 0 || napi_create_buffer(call.env(), static_cast<size_t>(size), &data, &buffer) != napi_ok) {
    return call.env().Undefined();
  }
  auto* target = static_cast<unsigned char*>(data);
  encode(object, &target);
  return {call.env(), buffer};
}

Napi::Value create_context(const Call& call, Loop& /*loop*/) {
  const ErrorScope errors;
  std::unique_ptr<TlsContext> context = TlsContext::create({.min_version = call.integer(0),
                                                            .max_version = call.integer(1),
                                                            .ciphers = call.text(2),
                                                            .suites = call.text(3),
                                                            .groups = call.text(4),
                                                            .ticket_keys = call.bytes(call.value(5)),
                                                            .id = call.text(6)});
  if (!context) return reason_unless(call, false);
  TlsSession::prepare(*context);
  const Napi::Object holder = Napi::Object::New(call.env());
  const napi_finalize destroy = [](napi_env /*env*/, void* data, void* /*hint*/) {
    delete static_cast<TlsContext*>(data);
  };
  if (napi_wrap(call.env(), holder, context.get(), destroy, nullptr, nullptr) != napi_ok) return {};
  static_cast<void>(context.release());
  napi_type_tag_object(call.env(), holder, &kContextTag);
  return holder;
}

Napi::Value add(const Call& call, Loop& /*loop*/) {
  const ErrorScope errors;
  TlsContext* context = context_at(call, 0);
  return reason_unless(call, context != nullptr && context->add(TlsContext::Part{call.integer(1)},
                                                                call.bytes(call.value(2)), call.text(3)));
}

Napi::Value trust(const Call& call, Loop& /*loop*/) {
  const ErrorScope errors;
  TlsContext* context = context_at(call, 0);
  const TlsContext* roots = context_at(call, 1);
  return reason_unless(call, context != nullptr && roots != nullptr && context->trust(*roots, call.flag(2)));
}

Napi::Value start(const Call& call, Loop& /*loop*/, Socket& socket) {
  const TlsContext* context = context_at(call, 1);
  if (context == nullptr) return call.result(-EINVAL);
  if (socket.tls || socket.flow || socket.feeder != nullptr) return call.result(-EBUSY);
  socket.tls = TlsSession::create(socket.fd(), *context,
                                  {.role = TlsSession::Role{call.integer(2)},
                                   .selects_context = call.flag(3),
                                   .servername = call.text(4),
                                   .protocols = call.bytes(call.value(5)),
                                   .saved_session = call.bytes(call.value(6)),
                                   .unread = call.bytes(call.value(7))});
  return call.result(socket.tls ? 0 : -EINVAL);
}

Napi::Value handshake(const Call& call, Loop& loop, Socket& socket) {
  return call.result(loop.after_transfer(socket, socket.tls ? socket.tls->handshake() : -EINVAL));
}

Napi::Value select(const Call& call, Loop& /*loop*/, Socket& socket) {
  return call.result(socket.tls ? socket.tls->select(context_at(call, 1)) : -EINVAL);
}

Napi::Value stop(const Call& call, Loop& loop, Socket& socket) {
  socket.tls.reset();
  loop.watch(socket, socket.wanted);
  return call.result(0);
}

Napi::Value allow_truncation(const Call& call, Loop& /*loop*/, Socket& socket) {
  if (socket.tls) socket.tls->allow_truncation();
  return call.result(0);
}

Napi::Value unsent(const Call& call, Loop& /*loop*/, Socket& socket) {
  const int error = socket.tls ? socket.tls->known_error() : -EINVAL;
  return call.result(error != 0 ? error : static_cast<int64_t>(socket.tls->unsent()));
}

Napi::Value servername(const Call& call, const TlsSession& session) { return text(call, session.servername()); }

Napi::Value failure(const Call& call, const TlsSession& session) {
  return session.failure() != nullptr ? text(call, session.failure()) : call.env().Undefined();
}

Napi::Value saved_session(const Call& call, const TlsSession& session) {
  const SSL_SESSION* saved = SSL_get_session(session.ssl());
  const bool resumable = saved != nullptr && SSL_SESSION_is_resumable(saved) == 1;
  return resumable ? der(call, i2d_SSL_SESSION, saved) : call.env().Undefined();
}

int dh_bits(SSL* ssl) {
  EVP_PKEY* found = nullptr;
  SSL_ctrl(ssl, kSSL_CTRL_GET_PEER_TMP_KEY, 0, static_cast<void*>(&found));
  const Owned<EVP_PKEY, EVP_PKEY_free> key(found);
  return key && EVP_PKEY_is_a(found, "DH") == 1 ? EVP_PKEY_get_bits(found) : 0;
}

// Everything is read first: filling an array can run a setter, which could close the socket.
Napi::Value report(const Call& call, const TlsSession& session) {
  SSL* ssl = session.ssl();
  const unsigned char* protocol = nullptr;
  unsigned protocol_size = 0;
  SSL_get0_alpn_selected(ssl, &protocol, &protocol_size);
  const long verify_result = SSL_get_verify_result(ssl);
  std::vector<Napi::Value> fields = {text(call, SSL_get_version(ssl)),
                                     text(call, SSL_CIPHER_get_name(SSL_get_current_cipher(ssl))),
                                     text(call, {reinterpret_cast<const char*>(protocol), protocol_size}),
                                     Napi::Boolean::New(call.env(), SSL_session_reused(ssl) == 1),
                                     call.result(verify_result),
                                     text(call, X509_verify_cert_error_string(verify_result)),
                                     call.result(dh_bits(ssl))};
  if (const X509* leaf = SSL_get0_peer_certificate(ssl); leaf != nullptr) fields.push_back(der(call, i2d_X509, leaf));
  bool is_issuer = false;
  for_each(SSL_get0_verified_chain(ssl), [&](const X509* certificate) {
    if (std::exchange(is_issuer, true)) fields.push_back(der(call, i2d_X509, certificate));
  });
  const Napi::Array array = Napi::Array::New(call.env(), fields.size());
  for (uint32_t index = 0; index < fields.size(); ++index) napi_set_element(call.env(), array, index, fields[index]);
  return array;
}

// Undefined unless the first argument names a socket with a session.
template <Napi::Value (*kCall)(const Call&, const TlsSession&)>
Napi::Value on_session(const Call& call, Loop& loop) {
  const ErrorScope errors;
  const Socket* socket = loop.find(call.integer(0));
  return socket != nullptr && socket->tls ? kCall(call, *socket->tls) : call.env().Undefined();
}

}  // namespace

Napi::Value make_tls_calls(Napi::Env env, Loop& loop) {
  if (!load()) return env.Undefined();
  const Napi::Object calls = Napi::Object::New(env);
  calls.Set("hasNodeChecks", install_node_checks != nullptr);
  define<on_loop<create_context>>(calls, "createContext", loop);
  define<on_loop<add>>(calls, "add", loop);
  define<on_loop<trust>>(calls, "trust", loop);
  define<on_socket<start>>(calls, "start", loop);
  define<on_socket<handshake>>(calls, "handshake", loop);
  define<on_socket<select>>(calls, "select", loop);
  define<on_socket<stop>>(calls, "stop", loop);
  define<on_socket<allow_truncation>>(calls, "allowTruncation", loop);
  define<on_socket<unsent>>(calls, "unsent", loop);
  define<on_loop<on_session<servername>>>(calls, "servername", loop);
  define<on_loop<on_session<failure>>>(calls, "failure", loop);
  define<on_loop<on_session<saved_session>>>(calls, "session", loop);
  define<on_loop<on_session<report>>>(calls, "report", loop);
  return calls;
}

}  // namespace bufduplex
