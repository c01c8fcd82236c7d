// An incremental view in a migration's way becomes an ordinary materialized view, and steps aside as one. Its captures
// stay unless they are in the way themselves: dropping a trigger closes a table that the migration may never touch.
import { dropCaptures } from '../../apply/stores'
import { readCaptures, readSchemasWithParts } from '../../catalog/captures'
import { readStoreParts } from '../../catalog/stores'
import { readInventory, strayParts } from '../../compare/stores'
import { dropStrays } from '../../plan/store-steps'
import { runSteps } from '../../session/run-steps'
import type { Session } from '../../session/session'

/** What a dropped view leaves behind holds the names of its indexes. */
export async function dropStrayParts(session: Session): Promise<void> {
  await runSteps(session, dropStrays(strayParts(await readInventory(session, []))))
}

/** Drops the captures with these names, and the parts with these names that have no view. Says whether there were any. */
export async function dropPartsIn(session: Session, names: readonly string[]): Promise<boolean> {
  const { read } = session
  const all = await readCaptures(read, await readSchemasWithParts(read), names)
  const captures = all.filter(({ mayAct }) => mayAct)
  await dropCaptures(session, captures)
  const strays = strayParts({ parts: await readStoreParts(read, names) })
  await runSteps(session, dropStrays(strays))
  return captures.length + strays.length > 0
}
