// Compares the reports of a scenario's ends. A peer that was killed has none.

/** What may go wrong when one end misbehaves. Any other error is a fault. */
const EXPECTED_ERRORS = new Set(['ECONNRESET', 'EPIPE', 'ETIMEDOUT', 'ERR_CLOSED', 'ERR_UNEXPECTED_EOF', 'CANCELLED']);

/** Whether an end stayed to read all that it was sent, and met no error. */
function listened(end, report) {
  return report !== undefined && end.fate === 'finish' && report.error === undefined;
}

/** An end is clean only if the sender chose it. A Unix socket has no reset, and a killed process sends a FIN. */
function isFalseEnd(plan, senderReport) {
  return plan.family === 'tcp' && senderReport !== undefined && !senderReport.ended;
}

function* judgeDirect(plan, [ours, theirs]) {
  const [ourEnd, theirEnd] = plan.ends;
  if (ours.sawEnd && isFalseEnd(plan, theirs)) yield 'we read a clean end that the peer never sent';
  if (ours.sawEnd && theirs?.ended && ours.received !== theirEnd.payload.length) yield 'our input ended early';
  if (ours.ended && !ours.error && listened(theirEnd, theirs) && theirs.received !== ourEnd.payload.length) {
    yield 'our output was cut short and neither end reported an error';
  }
}

function* judgeRelay(plan, reports, relayed) {
  if (!relayed.released) yield 'the relay settled with a socket still open';
  if (relayed.error !== undefined) return;
  for (const [from, count] of [relayed.aToB, relayed.bToA].entries()) {
    const to = 1 - from;
    if (isFalseEnd(plan, reports[from])) yield 'the relay took a reset for a clean end';
    if (reports[from]?.ended && count !== plan.ends[from].payload.length) yield 'the relay miscounted';
    if (listened(plan.ends[to], reports[to]) && reports[to].received !== count) yield 'the relay lost bytes';
  }
}

/** Yields what is wrong. `reports` are those of the two ends; `relayed` is ours if we were between them. */
function* judge(plan, reports, relayed) {
  const ourError = (relayed ?? reports[0]).error;
  if (ourError !== undefined && !EXPECTED_ERRORS.has(ourError)) yield `we met ${ourError}`;
  if (reports.some((report) => report?.corrupt)) yield 'bytes arrived that were not sent';
  yield* relayed ? judgeRelay(plan, reports, relayed) : judgeDirect(plan, reports);

  if (!plan.calm || reports.includes(undefined)) return;
  const whole = reports.every((report, index) => report.received === plan.ends[1 - index].payload.length);
  const clean = reports.every((report) => report.sawEnd && report.error === undefined) && ourError === undefined;
  if (!whole || !clean) yield 'nobody misbehaved, yet a transfer did not arrive whole and end cleanly';
}

module.exports = { judge };
