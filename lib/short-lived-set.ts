const MIN_DELETIONS = 64;

/**
 * A set whose members come and go at a high rate. In V8, each table that a `Set` has outgrown points to the next. Once
 * one of them is in the old generation, no member that follows dies young. So the set is replaced now and then.
 */
export class ShortLivedSet<Member> implements Iterable<Member> {
  private members = new Set<Member>();
  private deletions = 0;

  get size(): number {
    return this.members.size;
  }

  has(member: Member): boolean {
    return this.members.has(member);
  }

  add(member: Member): void {
    this.members.add(member);
  }

  delete(member: Member): boolean {
    if (!this.members.delete(member)) return false;
    if (++this.deletions >= MIN_DELETIONS + this.size) {
      this.members = new Set(this.members);
      this.deletions = 0;
    }
    return true;
  }

  /** Goes over the members as they are now. */
  [Symbol.iterator](): Iterator<Member> {
    return [...this.members].values();
  }
}
