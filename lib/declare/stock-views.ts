import type { DataSource } from 'typeorm'
import { PgViewsError, throwTogether } from '../errors/error'
import { mayMean } from '../postgres/sql/name'
import { identifiersIn } from '../postgres/sql/words'
import type { DeclaredView } from './declared-view'
import type { Class, QuerySource } from './options'
import { resolveQueryTexts } from './resolve-query'

/** TypeORM creates a `@ViewEntity` before any sync has run, so on a new database it cannot read a `@PgView`. */
export async function checkStockViews(
  dataSource: DataSource,
  declared: readonly DeclaredView[],
): Promise<void> {
  const managed = declared.filter(({ source }) => source !== undefined)
  const stock = dataSource.entityMetadatas
    .filter(({ tableType, synchronize }) => tableType === 'view' && synchronize)
    .map(({ name, expression }) => ({ target: { name } as Class, source: expression as QuerySource }))
  if (managed.length === 0 || stock.length === 0) return

  const suspects = [...(await resolveQueryTexts(stock, dataSource))].filter(([, source]) => {
    const names = source instanceof PgViewsError ? [] : identifiersIn(source.sql)
    return managed.some(({ name }) => names.includes(name))
  })
  if (suspects.length === 0) return
  const { parseQueries } = await import('./parse-queries')
  const faults = [...(await parseQueries(new Map(suspects)))].flatMap(([{ name: view }, query]) => {
    const sources =
      query instanceof PgViewsError ? [] : query.mentions.filter(({ role }) => role === 'source')
    const beneath = managed.find((candidate) => sources.some((source) => mayMean(source, candidate)))
    if (!beneath) return []
    return new PgViewsError('INVALID_DECLARATION', {
      view,
      problem: `${view} is a @ViewEntity that reads the @PgView ${beneath.target.name}, and TypeORM would create it first.`,
      nextStep: `Change its decorator to @PgView too.`,
    })
  })
  throwTogether(faults)
}
