import type { DataSource } from 'typeorm'
// This keeps the real timers, so it has to load before a test can fake them.
import '../postgres/session/clock'
import type { DataSourceViews } from './data-source-views'

const all = new WeakMap<DataSource, DataSourceViews>()

/** What this package keeps for a data source. That code loads on first use, so that importing the package stays cheap. */
export function viewsOf(dataSource: DataSource): DataSourceViews {
  if (!all.has(dataSource)) {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- the callers are synchronous
    const lazy = require('./data-source-views') as typeof import('./data-source-views')
    all.set(dataSource, new lazy.DataSourceViews(dataSource))
  }
  return all.get(dataSource)!
}
