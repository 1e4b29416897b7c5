import { overrideEveryListen } from '../node/override-listen';

overrideEveryListen();
