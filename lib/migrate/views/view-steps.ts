import type { Column } from '../../postgres/catalog/shapes'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { Name } from '../../postgres/sql/name'
import { aroundQuery } from '../../sync/plan/statements'
import type { Step } from '../../sync/plan/step'
import { parseOptions } from '../../sync/plan/view-options'
import { type MigrationContext, nodeOf } from '../state'
import { isPlaceholder } from './placeholder'

/** Whether an option is `WITH CHECK OPTION`, which a placeholder cannot have, since it cannot be written through. */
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
  const options = view.options.filter((option) => !isPlaceholder(query) || !isCheckOption(option))
  const clauses = {
    ...view,
    replace,
    columns: columns?.map((one) => one.name),
    options: parseOptions(options),
  }
  return { node: nodeOf(context, view), sql: aroundQuery(name, clauses).join(query), restores: 'the view' }
}
