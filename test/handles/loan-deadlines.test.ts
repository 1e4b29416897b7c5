import { connectedPair } from '../support/peers';

const soon = () => new Date(Date.now() + 10);

test('a read that waits for a loan meets its deadline', async () => {
  const [conn] = await connectedPair();
  await conn.lend();
  const reading = conn.read();
  conn.setReadDeadline(soon());
  await expect(reading).rejects.toMatchObject({ code: 'ETIMEDOUT' });
});

test('a write that waits for a loan meets its deadline, and is reported if nobody awaited it', async () => {
  const [conn] = await connectedPair();
  const loan = await conn.lendWriter();
  conn.write('never sent');
  const flushing = conn.flush();
  conn.setWriteDeadline(soon());
  await expect(flushing).rejects.toMatchObject({ code: 'ETIMEDOUT' });
  conn.setWriteDeadline(null);
  await expect(loan.finish()).rejects.toMatchObject({ code: 'ETIMEDOUT' });
  await loan.finish();
});
