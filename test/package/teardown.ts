import { rmSync } from 'node:fs';

import { inWorkspace } from './workspace';

export default function teardown() {
  rmSync(inWorkspace(), { recursive: true, force: true });
}
