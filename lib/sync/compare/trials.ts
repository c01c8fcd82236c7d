import { randomBytes } from 'node:crypto'
import type { PgViewsError } from '../../errors/error'
import { readShapes, type Shape } from '../../postgres/catalog/shapes'
import { type Name, named } from '../../postgres/sql/name'
import { tryGroups } from '../operation/run-steps'
import type { ViewSession } from '../operation/view-session'
import type { Step } from '../plan/step'

export interface Trial {
  readonly name: Name
  readonly steps: readonly Step[]
}

/**
 * PostgreSQL does not always print a definition as it printed it before: a view or an index that was
 * made from printed SQL, by a swap or a restore, can differ in its casts. Round trips settle that.
 */
export const MAX_ROUND_TRIPS = 3

const prefix = `pgviews_trial_${randomBytes(4).toString('hex')}_`
let count = 0

/** A name that no other process picks. Trials live in a real schema, since a role may lack the TEMP right. */
export function trialName(schema: string): Name {
  return named(schema, prefix + count++)
}

/** Creates trial views, and gives what PostgreSQL made of each. The caller rolls them back. */
export async function runTrials<Key>(
  session: ViewSession,
  trials: ReadonlyMap<Key, Trial>,
  { definitions = true } = {},
): Promise<{ shapes: Map<Key, Shape>; faults: Map<Key, PgViewsError> }> {
  const faults = await tryGroups(session, new Map([...trials].map(([key, { steps }]) => [key, steps])))
  const made = [...trials].filter(([key]) => !faults.has(key))
  const names = made.map(([, { name }]) => name)
  const shapes = await readShapes(session.read, names, definitions)
  return { shapes: new Map(made.map(([key, { name }]) => [key, shapes.get(name.key)!])), faults }
}

/** A trial that makes a plain view from a definition that PostgreSQL printed. */
export function definitionTrial(node: Step['node'], schema: string, definition: string): Trial {
  const name = trialName(schema)
  return { name, steps: [{ node, sql: `CREATE VIEW ${name.key} AS ${definition}` }] }
}
