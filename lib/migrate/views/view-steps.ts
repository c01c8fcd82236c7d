import type { Column } from '../../postgres/catalog/shapes'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { Name } from '../../postgres/sql/name'
import { aroundQuery, restoreAccess } from '../../sync/plan/statements'
import type { Step } from '../../sync/plan/step'
import { parseOptions } from '../../sync/plan/view-options'
import { type MigrationContext, nodeOf } from '../state'
import { isPlaceholder } from './placeholder'

/** A placeholder cannot be written through, so it cannot have this option. */
export function isCheckOption(option: string): boolean {
  return option.startsWith('check_option=')
}

/** Creates a view of this one's kind and options, by default under its name. */
export function defineStep(
  context: MigrationContext,
  view: Snapshot,
  query: string,
  { name = view, replace, columns }: { name?: Name; replace?: boolean; columns?: readonly Column[] } = {},
): Step {
  const options = parseOptions(
    view.options.filter((option) => !isPlaceholder(query) || !isCheckOption(option)),
  )
  const [before, after] = aroundQuery(name, {
    ...view,
    replace,
    columns: columns?.map((column) => column.name),
    options,
  })
  return { node: nodeOf(context, view), sql: before + query + after, restores: 'the view' }
}

/** Gives a new view the owner and the grants of `view`. */
export function accessSteps(context: MigrationContext, view: Snapshot): Step[] {
  const node = nodeOf(context, view)
  return restoreAccess(`TABLE ${view.key}`, view, context.session.environment).map(({ what, sql }) => ({
    node,
    sql,
    restores: what,
  }))
}
