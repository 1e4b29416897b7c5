import { readFileSync } from 'node:fs';
import tls from 'node:tls';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** Whether Node takes roots from the system's OpenSSL directories, which it does not list. */
function usesOpenSslStore(): boolean {
  const { target_defaults: defaults, variables } = process.config as Partial<typeof process.config>;
  const settings = [...process.execArgv, process.env.NODE_OPTIONS, ...(defaults?.defines ?? [])].join(' ');
  const { openssl_system_ca_path: path } = { ...variables } as Record<string, unknown>;
  return /--use[-_]openssl[-_]ca|NODE_OPENSSL_CERT_STORE/.test(settings) || Boolean(path);
}

/** Node looks up the issuer of a context's certificate among its roots. */
function isTrusted(root: string): boolean {
  const context = tls.createSecureContext({ cert: root }).context as { getIssuer(): Buffer | null };
  return context.getIssuer() !== null;
}

/** The roots of a Node that has no `getCACertificates`. */
function gatherRoots(): readonly string[] | undefined {
  const file = process.env.NODE_EXTRA_CA_CERTS;
  if (!file) return tls.rootCertificates;
  try {
    const extra = readFileSync(file, 'latin1').match(CERTIFICATE) ?? [];
    // Node reads the variable only as it starts, and the program may have set it since.
    const unknown = extra.find((root) => !tls.rootCertificates.includes(root));
    return unknown === undefined || isTrusted(unknown) ? [...tls.rootCertificates, ...extra] : undefined;
  } catch {
    return undefined;
  }
}

let source: (() => readonly string[] | undefined) | undefined;

function findSource(): () => readonly string[] | undefined {
  if (usesOpenSslStore()) return () => undefined;
  const { getCACertificates } = tls as { getCACertificates?: () => string[] };
  if (getCACertificates !== undefined) return getCACertificates;
  const roots = gatherRoots();
  return () => roots;
}

/** The roots that node:tls trusts by default, as the same array until they change. Undefined if there is any doubt. */
export function defaultRoots(): readonly string[] | undefined {
  return (source ??= findSource())();
}
