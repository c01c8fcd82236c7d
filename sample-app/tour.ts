import { setTimeout as sleep } from 'node:timers/promises'
import { B, BitAll, pgViews } from 'pgviews-typeorm'
import dataSource from '../ormconfig'
import { Customer, Features } from './entities/customer'
import { Order } from './entities/order'
import { BestCustomer } from './views/best-customer'
import { CustomerActivity } from './views/customer-activity'
import { CustomerSpend } from './views/customer-spend'
import { PreferredCustomer } from './views/preferred-customer'
import { RecentSpend } from './views/recent-spend'

async function tour(): Promise<void> {
  const { manager } = await dataSource.initialize()
  console.log('Best customers:', await manager.find(BestCustomer))

  await manager.save(Order, { customer: { id: 2 }, total: '99.50' })
  await pgViews(dataSource).refresh(CustomerSpend, { swap: true })
  console.log('After an order and a swap:', await manager.find(BestCustomer, { order: { id: 'ASC' } }))

  const [refresh] = await pgViews(dataSource).refresh(CustomerActivity)
  console.log(
    `That order, in an incremental view: mode ${refresh!.mode}, changedKeys ${refresh!.changedKeys}`,
  )
  console.log(await manager.findOneBy(CustomerActivity, { id: 2 }))

  await manager.update(
    Order,
    { customer: { id: 3 } },
    { placedAt: () => "now() - interval '30 days' + interval '1 second'" },
  )
  await pgViews(dataSource).refresh(RecentSpend)
  console.log('An order is about to be 30 days old:', await manager.findBy(RecentSpend, { id: 3 }))
  await sleep(1000)
  const [moved] = await pgViews(dataSource).refresh(RecentSpend)
  console.log(
    `A second later, with no write: mode ${moved!.mode}, changedKeys ${moved!.changedKeys}`,
    await manager.findBy(RecentSpend, { id: 3 }),
  )

  const freeShipping = Features.of('freeShipping')
  await manager.update(Customer, { id: 2 }, { features: B('features').set(freeShipping) })
  console.log(
    'With free shipping:',
    await manager.findBy(PreferredCustomer, { features: BitAll(freeShipping) }),
  )
  await dataSource.destroy()
}

void tour()
