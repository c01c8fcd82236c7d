import { expect } from 'chai'
import fc from 'fast-check'
import { inspect, isDeepStrictEqual } from 'node:util'
import { B, BitAll, BitAnd, Bits, BitShiftLeft, BitStringExpression, bitStringColumn } from 'pgviews-typeorm'
import { digits, PROPERTY_RUN, shift, width } from '../support/bits'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'

describe('Bits', () => {
  it('reads every form', () => {
    for (const input of [
      '00101111',
      '0b0010_1111',
      '0B0010 1111',
      '0x2f',
      '0X2_F',
      Buffer.from([0x2f]),
      new Uint8Array([0x2f]),
    ]) {
      expect(Bits.from(input).toString()).to.equal('00101111')
    }
    expect(
      [Bits.from(''), Bits.from(new Uint8Array()), Bits.zeros(3), Bits.fromInteger(-2, 4)].map(String),
    ).to.deep.equal(['', '', '000', '1110'])
  })

  it('is an immutable value that prints and compares well', () => {
    const bits = Bits.from('0x0f')
    expect([bits.set(0, true).toString(), inspect(bits), JSON.stringify({ bits })]).to.deep.equal([
      '10001111',
      "Bits('00001111')",
      '{"bits":"00001111"}',
    ])
    expect([bits.toHex(), bits.toBigInt(), bits.toBytes()]).to.deep.equal(['0f', 15n, new Uint8Array([15])])
    expect(Object.isFrozen(bits)).to.equal(true)
    expect(bits)
      .to.deep.equal(Bits.from('00001111'))
      .and.not.deep.equal(Bits.from('1111'))
      .and.not.deep.equal(Bits.from('00001110'))
    expect(
      [Bits.from('00001111'), Bits.from('00001110')].map((other) => isDeepStrictEqual(bits, other)),
    ).to.deep.equal([true, false])
    expect([bits.equals('0x0f'), bits.equals('1111'), bits.equals(null)]).to.deep.equal([true, false, false])
    expect(BitStringExpression).to.equal(B)
  })

  it('refuses a wrong digit, length, type or count', async () => {
    const bits = Bits.from('101')
    for (const wrong of [
      ...['012', '0xg', '0x', '0b', ' 01', '01_', '01\n', "1'", '-1', 5, null, undefined, [1, 0], {}].map(
        (input) => () => Bits.from(input),
      ),
      ...[1.5, NaN, '1', 2 ** 31, undefined].flatMap((count) => [
        () => bits.shiftLeft(count),
        () => BitShiftLeft(count),
        () => B('a').shiftRight(count),
      ]),
      () => bits.and('10'),
      () => bits.or('1010'),
      () => bits.get(3),
      () => bits.get(-1),
      () => bits.set(0, 1),
      () => bits.slice(2, 1),
      () => bits.slice(0, 4),
      () => bits.toHex(),
      () => Bits.from('1111').toBytes(),
      () => Bits.zeros(-1),
      () => Bits.fromInteger(8, 3),
      () => Bits.fromInteger(-5, 3),
      () => Bits.fromInteger(0.5, 3),
      () => BitAnd("1' OR true --"),
      () => BitAll(),
      () => B('a; DROP TABLE b'),
      () => B('null'),
      () => B('a').or(() => 'true'),
      () => bitStringColumn({ length: 0 }),
      () => bitStringColumn({ length: 2, default: '101' }),
      () => bitStringColumn({ array: true }),
    ]) {
      await failure(wrong, 'INVALID_BITS')
    }
  })

  it("refuses more bits than PostgreSQL's limit, however they arise", async () => {
    const most = Bits.zeros(83_886_080)
    for (const make of [
      () => most.concat('1'),
      () => Bits.from(`${most}1`),
      () => Bits.from(`0x${'f'.repeat(most.length / 4 + 1)}`),
      () => Bits.from(new Uint8Array(most.length / 8 + 1)),
    ])
      await failure(make, 'INVALID_BITS')
  })

  it('gives what PostgreSQL gives', async () => {
    const db = await createDatabase()
    const cases = width.chain((length) =>
      fc.tuple(
        digits(length),
        digits(length),
        width.chain(digits),
        shift,
        fc.nat(length),
        fc.nat(length),
        fc.boolean(),
      ),
    )
    await fc.assert(
      fc.asyncProperty(cases, async ([a, b, c, count, from, to, on]) => {
        const [start, end] = [Math.min(from, to), Math.max(from, to)]
        const bits = Bits.from(a)
        const inside = start < a.length
        const [row] = await db.rows(
          `SELECT a & b AS and, a | b AS or, a # b AS xor, ~a AS not, a << $4 AS left, a >> $4 AS right, a || c AS concat,
             substring(a FROM $5 + 1 FOR $6 - $5) AS slice, bit_count(a)::int AS count, a = c AS equals, length(a),
             ${inside ? 'get_bit(a, $5) = 1 AS get, set_bit(a, $5, $7) AS set' : '$7::int AS on'}
           FROM (SELECT $1::varbit, $2::varbit, $3::varbit) given(a, b, c)`,
          [bits, b, c, count, start, end, Number(on)],
        )
        const ours = {
          and: bits.and(b),
          or: bits.or(b),
          xor: bits.xor(b),
          not: bits.not(),
          left: bits.shiftLeft(count),
          right: bits.shiftRight(count),
          concat: bits.concat(c),
          slice: bits.slice(start, end),
          count: bits.count(),
          equals: bits.equals(c),
          length: bits.length,
          ...(inside ? { get: bits.get(start), set: bits.set(start, on) } : { on: Number(on) }),
        }
        expect(JSON.parse(JSON.stringify(ours))).to.deep.equal(row)
      }),
      { ...PROPERTY_RUN, numRuns: 500 },
    )
  })

  it('converts integers, hexadecimal digits and bytes as PostgreSQL does', async () => {
    const db = await createDatabase()
    await fc.assert(
      fc.asyncProperty(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), async (integer) => {
        const bits = Bits.fromInteger(integer, 64)
        const [row] = await db.rows(
          "SELECT $1::bigint::bit(64) AS bits, lpad(to_hex($1::bigint), 16, '0') AS hex, int8send($1) AS bytes",
          [integer],
        )
        expect({
          bits: bits.toString(),
          hex: bits.toHex(),
          bytes: Buffer.from(bits.toBytes()),
        }).to.deep.equal(row)
        expect(bits.toBigInt()).to.equal(BigInt(`0x${row.hex}`))
      }),
      PROPERTY_RUN,
    )
  })
})
