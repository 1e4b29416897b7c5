import { constants } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';

import { cached, optionsOf, type Credentials } from './credentials';

type Use = 'client' | 'server' | 'server that never resumes';

/** The credentials as node:tls takes them. Throws Node's error if it cannot use them. */
export const nodeContext: (credentials: Credentials, use: Use) => SecureContext = cached((credentials, use) =>
  createSecureContext({
    ...optionsOf(credentials),
    ...(use !== 'client' && { honorCipherOrder: true, sessionIdContext: credentials.id }),
    secureOptions:
      constants.SSL_OP_NO_RENEGOTIATION | (use === 'server that never resumes' ? constants.SSL_OP_NO_TICKET : 0),
  }),
);
