import type { Parts } from '../../postgres/catalog/parts'
import { displayKey } from '../../postgres/sql/name'
import type { ViewSession } from '../../sync/operation/view-session'
import type { ViewStatus } from '../../sync/results'
import { readPending } from '../catalog/captures'
import { savedStateOf } from '../parts/state'
import { inspect } from '../refresh/write-recipe'

export async function statusOf({ read }: ViewSession, parts: Parts): Promise<ViewStatus['incremental']> {
  const state = savedStateOf(parts) ?? { key: [], logs: [], populated: true }
  const { tables, untied, logs, captures } = await inspect(read, parts, state, parts.owner)
  const wholly = tables.filter(({ key }) => !logs.has(key) || untied.some(({ table }) => table === key))
  return {
    key: [...state.key],
    pending: await readPending(read, captures),
    untied: wholly.map(({ label }) => displayKey(label)),
  }
}
