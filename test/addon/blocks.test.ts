import { constants } from 'node:os';

import { addon } from '../../lib/addon/descriptor';
import { detach } from '../states/outcome';
import { connectedPair } from '../support/peers';

const EFAULT = -constants.errno.EFAULT;

test('a block is shown once, as a Buffer over the memory that the kernel uses', async () => {
  const [conn, peer] = await connectedPair();
  const block = addon().borrow(300_000);
  block.bytes.write('..sent');
  expect(addon().send(conn.inner.fd, block.number, 2, 4)).toBe(4);
  expect(String(await peer.read())).toBe('sent');
  addon().giveBack(block.number);
  expect(addon().borrow(300_000)).toBe(block);
  addon().abandon(block.number);
  const next = addon().borrow(300_000);
  expect(next.bytes === block.bytes).toBe(false);
  expect(block.bytes.toString('latin1', 0, 6)).toBe('..sent');
  addon().giveBack(next.number);
});

test('the addon can still use a block whose Buffer was detached', async () => {
  const [conn, peer] = await connectedPair();
  const { bytes, number } = addon().borrow(1);
  bytes.write('kept');
  detach(bytes);
  expect(bytes.length).toBe(0);
  expect(addon().send(conn.inner.fd, number, 0, 4)).toBe(4);
  expect(String(await peer.read())).toBe('kept');
  addon().abandon(number);
});

test('a block that is not on loan, and a range outside a block, are refused', async () => {
  const [conn] = await connectedPair();
  const { fd } = conn.inner;
  const [held, returned] = [addon().borrow(1).number, addon().borrow(1).number];
  for (let time = 0; time < 2; time++) addon().giveBack(returned);
  const ranges = [
    [returned, 0, 1],
    [-1, 0, 1],
    [2 ** 30, 0, 1],
    [held, 1024, 1],
    [held, -1, 1],
    [held, 0, 1025],
    [held, 0, -1],
  ];
  for (const range of ranges) {
    const slots = Int32Array.of(fd, ...range);
    addon().sendEach(slots, 1);
    expect([addon().send(fd, ...range), addon().receive(fd, ...range), slots[2]]).toEqual([EFAULT, EFAULT, EFAULT]);
  }
  expect(addon().sendEach(new Int32Array(4), 2)).toBe(-constants.errno.EINVAL);
  expect([addon().borrow(2 ** 40), addon().borrow(-1), addon().borrow('1')]).toEqual([undefined, undefined, undefined]);
  addon().giveBack(held);
});
