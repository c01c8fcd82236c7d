import { BitAll, Bits, BitStringColumn, Flags, FlagsColumn } from 'pgviews-typeorm'
import { Entity, LessThanOrEqual, PrimaryColumn } from 'typeorm'
import { createDatabase } from '../spec/support/database'
import { compare, reportRatio, time } from './measure'

class Permissions extends Flags({ read: 0, write: 1, banned: 7 }) {}

@Entity('member')
class WithFlags {
  @PrimaryColumn() id!: number
  @FlagsColumn(Permissions, { index: ['banned'] }) permissions!: Permissions
}

@Entity('member', { synchronize: false })
class WithBits {
  @PrimaryColumn() id!: number
  @BitStringColumn({ length: 64 }) permissions!: Bits
}

export async function flags() {
  const db = await createDatabase()
  const { manager } = await db.open({ entities: [WithFlags, WithBits], synchronize: true })
  await db.rows(`INSERT INTO member
    SELECT n, set_bit(hashint8extended(n, 0)::bit(64), 7, (n % 10000 = 0)::int) FROM generate_series(1, 2000000) n`)
  await db.rows('VACUUM (FREEZE, ANALYZE) member')

  const banned = () => ({ permissions: BitAll(Permissions.of('banned')) })
  const finding = (target: typeof WithFlags | typeof WithBits) => async () => {
    const call = await time(async () => {
      const found = await manager.findBy(target, banned())
      if (found.length !== 200) throw new Error(`It found ${found.length} rows.`)
    })
    const query = manager.createQueryBuilder(target, 'member').where(banned()).getQuery()
    const [{ 'QUERY PLAN': plans }] = await manager.query(
      `EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) ${query}`,
    )
    return { call, server: plans[0]['Planning Time'] + plans[0]['Execution Time'] }
  }
  const { indexed, scanned } = await compare(15, { indexed: finding(WithFlags), scanned: finding(WithBits) })
  const what = 'Finding a flag on 0.01% of 2,000,000 rows'
  reportRatio(`${what}, in the server: scan / index`, scanned.server, indexed.server, { atLeast: 100 })
  reportRatio(`${what}, with \`findBy\`: scan / index`, scanned.call, indexed.call, { atLeast: 100 })

  const loading = (target: typeof WithFlags | typeof WithBits) => () =>
    time(() => manager.findBy(target, { id: LessThanOrEqual(100_000) }))
  const { named, bare } = await compare(21, { named: loading(WithFlags), bare: loading(WithBits) })
  reportRatio('Loading 100,000 entities: with flags / with `Bits`', named, bare, { atMost: 1.2 })
}
