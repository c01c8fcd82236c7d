import { randomBytes } from 'node:crypto'
import { BitAnd, Bits, bitStringColumn } from 'pgviews-typeorm'
import {
  EntitySchema,
  type EntitySchemaColumnOptions,
  type FindOperator,
  LessThanOrEqual,
  Raw,
} from 'typeorm'
import { createDatabase } from '../spec/support/database'
import { compare, ms, report, reportRatio, time } from './measure'

interface Filter {
  id: number
  bitmap: Bits
}

/** `other` has the same length as `bits`, and `copy` the same value. */
type Operation = (bits: Bits, text: { binary: string; hex: string }, other: Bits, copy: Bits) => unknown

const entity = (name: string, bitmap: EntitySchemaColumnOptions) =>
  new EntitySchema<Filter>({
    name,
    tableName: 'filter',
    columns: { id: { type: 'int', primary: true }, bitmap },
  })

const OPERATIONS: Record<string, Operation> = {
  'from binary': (bits, text) => Bits.from(text.binary),
  'from hexadecimal': (bits, text) => Bits.from(text.hex),
  toString: (bits: Bits) => bits.toString(),
  toHex: (bits) => bits.toHex(),
  toBytes: (bits) => bits.toBytes(),
  and: (bits) => bits.and(bits),
  or: (bits) => bits.or(bits),
  xor: (bits, text, other) => bits.xor(other),
  not: (bits) => bits.not(),
  shiftLeft: (bits) => bits.shiftLeft(9),
  shiftRight: (bits) => bits.shiftRight(9),
  concat: (bits) => bits.concat(bits),
  slice: (bits) => bits.slice(5, bits.length - 5),
  get: (bits) => bits.get(5),
  set: (bits) => bits.set(5, true),
  count: (bits) => bits.count(),
  equals: (bits, text, other, copy) => bits.equals(copy),
}

/** Reads the result, since V8 would otherwise put off the copying of a joined string. */
const consume = (result: unknown) => Number(!(result instanceof Bits) || result.get(0) !== undefined)

/** Milliseconds for one call on `length` bits. */
function cost(operation: Operation, length: number) {
  const [bits, other] = [Bits.from(randomBytes(length / 8)), Bits.from(randomBytes(length / 8))]
  const inputs: Parameters<Operation> = [
    bits,
    { binary: bits.toString(), hex: `0x${bits.toHex()}` },
    other,
    Bits.from(bits.toBytes()),
  ]
  return async () => {
    const started = performance.now()
    let calls = 0
    while (performance.now() - started < 30) calls += consume(operation(...inputs))
    return (performance.now() - started) / calls
  }
}

export async function bits() {
  const db = await createDatabase(`CREATE TABLE filter (id int PRIMARY KEY, bitmap bit(64));
    INSERT INTO filter SELECT n, hashint8extended(n, 0)::bit(64) FROM generate_series(1, 2000000) n`)
  await db.rows('VACUUM (FREEZE, ANALYZE) filter')
  const [Typed, Plain] = [
    entity('Typed', bitStringColumn({ length: 64 })),
    entity('Plain', { type: 'bit', length: 64 }),
  ]
  const { manager } = await db.open({
    entities: [Typed, Plain],
    extra: { options: '-c max_parallel_workers_per_gather=0' },
  })

  const mask = Bits.from('0x0000_0100_0010_0000')
  const counting = (bitmap: FindOperator<Bits>) => () => time(() => manager.countBy(Typed, { bitmap }))
  const search = Raw((column) => `position(B'1' in ${column} & B'${mask}') > 0`)
  const { operator, position } = await compare(5, {
    operator: counting(BitAnd(mask)),
    position: counting(search),
  })
  reportRatio("2,000,000 `BIT(64)` rows: `position(B'1' in b & mask) > 0` / `BitAnd`", position, operator, {
    atLeast: 2,
  })

  const loading = (target: EntitySchema<Filter>) => () =>
    time(() => manager.findBy(target, { id: LessThanOrEqual(100_000) }))
  const { typed, plain } = await compare(21, { typed: loading(Typed), plain: loading(Plain) })
  reportRatio('Loading 100,000 entities: as `Bits` / as strings', typed, plain, { atMost: 1.15 })

  for (const [name, operation] of Object.entries(OPERATIONS)) {
    const times = await compare(5, {
      small: cost(operation, 1e5),
      large: cost(operation, 1e6),
      huge: cost(operation, 1e7),
    })
    const next = `${ms(times.large)} / ${ms(times.small)}; 10,000,000 take ${(times.huge / times.large).toFixed(1)}x more`
    report(`\`${name}\`: 1,000,000 bits / 100,000`, next, times.large / times.small)
  }
}
