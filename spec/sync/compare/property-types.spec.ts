import { expect } from 'chai'
import { types } from 'pg'
import { Column, Entity, PrimaryColumn, ViewColumn } from 'typeorm'
import { PgView, pgViews, Projection } from 'pgviews-typeorm'
import { itemDatabase, recordingLogger } from '../../support/views'

@Entity()
class Item {
  @PrimaryColumn() id: number
  @Column('int') price: number
}

class Extremes {
  @ViewColumn({ name: 'most' }) most: number
}

@PgView({
  sql: `SELECT id, sum(price) AS price, count(*) AS total, avg(price)::numeric(8, 2) AS mean, 1::amount AS fee, 'a' AS label,
    count(*) AS text, count(*)::int AS small, 1.5::float8 AS real, count(*) AS converted, count(*) AS typed, 1::bigint AS most
    FROM item GROUP BY id`,
})
class Sums extends Projection(Item) {
  @ViewColumn() total: number
  @ViewColumn() mean: number
  @ViewColumn() fee: number
  @ViewColumn() label: number
  @ViewColumn() text: string
  @ViewColumn() small: number
  @ViewColumn() real: number
  @ViewColumn({ transformer: { from: Number, to: String } }) converted: number
  @Column() typed: number
  @Column(() => Extremes, { prefix: false }) extremes: Extremes
}

describe('a property that is declared as a number', () => {
  const getTypeParser = (oid) => (oid === 20 ? Number : types.getTypeParser(oid))
  for (const [title, extra, count] of [
    ["pg's parsers", {}, 6],
    ["the application's parsers", { types: { getTypeParser } }, 2],
  ]) {
    it(`is warned of exactly if it holds a string, under ${title}`, async () => {
      const [db, logger] = [await itemDatabase('CREATE DOMAIN amount AS bigint'), recordingLogger()]
      const source = await db.open({ entities: [Item, Sums], logger, extra })
      await pgViews(source).sync()
      const { extremes, ...row } = await source.manager.findOneBy(Sums, { id: 1 })
      const strings = Object.entries({ ...row, 'extremes.most': extremes.most }).flatMap(([name, value]) =>
        typeof value === 'string' && name !== 'text' ? name : [],
      )
      const warned = Array.from(logger.text().matchAll(/Sums\.(\S+) is a number/g), ([, name]) => name)
      expect(warned).to.have.members(strings).and.have.length(count)
    })
  }
})
