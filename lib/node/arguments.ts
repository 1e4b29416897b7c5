import { BufDuplexer } from '../handles/duplexer';
import { mustBe } from '../validate';

export function checkDuplexer(conn: unknown): void {
  if (!(conn instanceof BufDuplexer)) throw mustBe('The connection', 'a BufDuplexer', conn);
}
