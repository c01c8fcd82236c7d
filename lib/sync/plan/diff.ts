import { FILE_HEADERS_ONLY, formatPatch, structuredPatch } from 'diff'
import { display } from '../../postgres/sql/name'
import type { ViewChange } from './change'

/** The time of a diff grows with the square of the changed lines. Past this many, all lines are shown as changed. */
const MAX_CHANGED_LINES = 2000

function unifiedDiff(name: string, live: string, declared: string): string {
  const names = [`${name} (in the database)`, `${name} (declared)`] as const
  const options = { context: 3, maxEditLength: MAX_CHANGED_LINES }
  const patch = structuredPatch(...names, `${live}\n`, `${declared}\n`, undefined, undefined, options)
  const [before, after] = [live.split('\n'), declared.split('\n')]
  const lines = [...before.map((line) => `-${line}`), ...after.map((line) => `+${line}`)]
  const hunks = patch?.hunks ?? [
    { oldStart: 1, oldLines: before.length, newStart: 1, newLines: after.length, lines },
  ]
  const [oldFileName, newFileName] = names
  return formatPatch(
    { oldFileName, newFileName, oldHeader: undefined, newHeader: undefined, hunks },
    FILE_HEADERS_ONLY,
  )
}

/** How a view's definition is to change. `null` if it stays the same, or there is none yet. */
export function diffOf({ node, comparison }: ViewChange): string | null {
  if (!node.query || !comparison?.live || comparison.sameDefinition) return null
  // A stand-in's own query only reads its copy of the rows.
  const live = (node.down?.standIn ? node.down : comparison.live).definition
  const declared = comparison.printAsDeployed()
  return live === declared ? null : unifiedDiff(display(node), live, declared)
}
