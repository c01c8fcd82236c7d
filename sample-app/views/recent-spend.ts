import { PgMaterializedView } from 'pgviews-typeorm'
import { ViewColumn } from 'typeorm'

@PgMaterializedView({
  sql: `SELECT customer_id AS id, sum(total) AS spent
        FROM orders WHERE placed_at > now() - interval '30 days' GROUP BY 1`,
  incremental: { key: 'id' },
})
export class RecentSpend {
  @ViewColumn() id!: number
  @ViewColumn() spent!: string
}
