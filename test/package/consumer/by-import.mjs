import { connect, copy, relay, serve, stats } from 'bufduplex';

import check from './relay.cjs';

await check({ connect, copy, relay, serve, stats });
