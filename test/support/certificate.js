const { execFileSync } = require('node:child_process');

/** A fresh self-signed certificate and its key, as PEM. It is its own authority: pass `cert` as `ca` to trust it. */
function makeCertificate(names = 'DNS:localhost,IP:127.0.0.1,IP:::1') {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout - -subj /CN=test';
  const pem = execFileSync('openssl', [...request.split(' '), '-addext', `subjectAltName=${names}`], {
    encoding: 'utf8',
    stdio: 'pipe',
  });
  const boundary = pem.indexOf('-----BEGIN CERTIFICATE-----');
  return { key: pem.slice(0, boundary), cert: pem.slice(boundary) };
}

module.exports = { makeCertificate };
