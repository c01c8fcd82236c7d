import { startsWith } from '../../postgres/catalog/fragments'
import type { ViewSession } from '../operation/view-session'

/**
 * Begins the name of a copy of a materialized view's rows, and that of its feed: the function through which it got
 * them. PostgreSQL does not look into a function's body, so the copy depends on neither the view nor its tables.
 */
export const STAND_IN_PREFIX = 'pgviews_stand_in_'

/** Drops the feeds whose stand-ins are gone. */
export async function dropUnusedFeeds(session: ViewSession): Promise<void> {
  const feeds = await session.read<{ signature: string }>(`
    SELECT p.oid::regprocedure::text AS signature FROM pg_proc p
    WHERE ${startsWith('proname', STAND_IN_PREFIX)}
      AND pg_has_role(proowner, 'USAGE') AND has_schema_privilege(pronamespace, 'USAGE')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid)`)
  if (feeds.length > 0)
    await session.execute(`DROP FUNCTION ${feeds.map(({ signature }) => signature).join(', ')}`)
}
