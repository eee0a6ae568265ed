import { AddressBook } from "../../../src/client/connection/address-book";

test("two servers that point at each other are dialled once a round", () => {
  const book = new AddressBook(["a:1"]);
  expect([book.next(), book.next("b:1"), book.next("a:1")]).toEqual(["a:1", "b:1", undefined]);
  book.newRound();
  expect([book.next(), book.next(), book.next()]).toEqual(["a:1", "b:1", undefined]);
});

test("an endless chain of redirects ends, and a malformed one is not followed", () => {
  const book = new AddressBook(["a:1"]);
  let dials = 0;
  while (dials < 100 && book.next(`host${dials}:1`)) dials++;
  expect(dials).toBe(9);
  expect(new AddressBook(["a:1"]).next("unix:/tmp/socket")).toBe("a:1");
});

test("the pause grows to a second, and starts again after a connection", () => {
  const book = new AddressBook(["a:1"]);
  const pauses = Array.from({ length: 12 }, () => book.newRound());
  expect([pauses[0], pauses[1], pauses[11]]).toEqual([20, 30, 1000]);
  book.connected("a:1");
  expect(book.newRound()).toBe(20);
});

test("a silent server goes last, and is given longer if it stays silent", () => {
  const book = new AddressBook(["a:1", "b:1"]);
  book.wasSilent("a:1");
  expect([book.next(), book.handshakeTimeoutMs("a:1")]).toEqual(["b:1", 1000]);
  for (let i = 0; i < 3; i++) book.wasSilent("a:1");
  expect(book.handshakeTimeoutMs("a:1")).toBe(2000);
});

test("a favoured server is dialled again after each silence of another, until it is silent itself", () => {
  const book = new AddressBook(["a:1", "b:1", "c:1"]);
  book.favour("c:1");
  expect([book.next(), book.next()]).toEqual(["c:1", "a:1"]);
  expect(book.handshakeTimeoutMs("a:1")).toBeLessThan(book.handshakeTimeoutMs("c:1"));
  book.wasSilent("a:1");
  expect([book.next(), book.next(), book.next()]).toEqual(["c:1", "b:1", undefined]);
  book.newRound();
  expect([book.next(), book.next("a:1"), book.next()]).toEqual(["c:1", "b:1", undefined]);
  book.wasSilent("c:1");
  expect(book.next()).toBe("a:1");
});
