import { pgViews } from 'pgviews-typeorm'
import { matview, recordingLogger } from './views'

/** A view that the schedule refreshes only once a test has made it `older`. */
export const hourly = (name, sql, options = {}) =>
  matview(name, sql, { concurrentIndex: 'id', maxLag: '1h', ...options })

/** Makes these views, or all, seem to have been refreshed two hours ago. */
export const older = (db, ...names) =>
  db.rows(
    `UPDATE pgviews_metadata SET refreshed_at = refreshed_at - interval '2 hours' WHERE $1 = '{}'::text[] OR name = ANY ($1)`,
    [names],
  )

/** An instance of the application. `refreshes` has the name and the mode of each refresh that it has run. */
export async function instance(db, entities, options = {}) {
  const [logger, refreshes] = [recordingLogger(), []]
  const source = await db.open({ entities, logger, ...options })
  const views = pgViews(source).on('viewRefreshed', ({ name, mode }) => refreshes.push(`${name} ${mode}`))
  const healthOf = async (name) => (await views.health()).find((view) => view.name === name)
  return { source, views, logger, refreshes, healthOf }
}

export async function started(db, entities, options = {}, startOptions = {}) {
  const made = await instance(db, entities, options)
  await made.views.start(startOptions)
  return made
}
